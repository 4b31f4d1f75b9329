package logqueue

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

func TestALogThatNobodyReadsBlocksNothingAndCountsWhatItLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, pipe := io.Pipe()
		w := New(pipe)
		const size, total = 1 << 10, 3000
		line := func(i int) string { return fmt.Sprintf("%0*d\n", size-1, i) }
		fmt.Fprint(w, line(0))
		synctest.Wait() // it is stuck in the pipe
		for i := 1; i < total; i++ {
			fmt.Fprint(w, line(i))
		}
		const kept = 1 + maxQueued/size
		if lost := testutil.ToFloat64(w); lost != total-kept {
			t.Errorf("%v lines were lost, want %d", lost, total-kept)
		}

		go func() { w.Close(); pipe.Close() }()
		text, _ := io.ReadAll(reader)
		rest := string(text)
		for i := range kept {
			var found bool
			if rest, found = strings.CutPrefix(rest, line(i)); !found {
				t.Fatalf("line %d is missing or out of order", i)
			}
		}
		if !strings.HasSuffix(rest, fmt.Sprintf(`not read in time","count":%d}`+"\n", total-kept)) {
			t.Errorf("the log ends with %q", rest)
		}
	})
}

func TestClosingGivesUpOnAStuckLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, pipe := io.Pipe()
		w := New(pipe)
		fmt.Fprintln(w, "never read")
		w.Close()
		reader.Close()
		synctest.Wait()
		if lost := testutil.ToFloat64(w); lost != 1 {
			t.Errorf("%v lines were lost, want the one whose write failed", lost)
		}
	})
}
