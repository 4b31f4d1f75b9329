package verifier

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLinesWaitOnlyBehindAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		b := &batchWriter{out: &out}
		expect := func(want string) {
			t.Helper()
			synctest.Wait()
			if out.String() != want {
				t.Fatalf("got %.20q, want %.20q", out.String(), want)
			}
		}
		fmt.Fprint(b, "a")
		fmt.Fprint(b, "b")
		expect("a")
		time.Sleep(batchTime)
		expect("ab")
		long := strings.Repeat("d", batchSize)
		fmt.Fprint(b, "c")
		fmt.Fprint(b, long)
		expect("abc" + long)
	})
}
