package mount_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
)

func TestAFollowerLoadsAtAChangeAndOnceASecond(t *testing.T) {
	m, now, loads := mounttest.New(t, 0), mounttest.Now, 0
	follower := mount.Follow(m.Dir, "credential", func(time.Time) (string, error) {
		loads++
		files, err := mount.Read(m.Dir, 0)
		return string(files.Credential), err
	})
	for _, step := range []struct {
		name   string
		change func()
		want   string // "" for an error
		loads  int
	}{
		{"no file", func() {}, "", 1},
		{"no file still", func() {}, "", 2},
		{"the first version", func() { m.Swap(version(1)) }, "1", 3},
		{"no change", func() {}, "1", 3},
		{"a swap", func() { m.Swap(version(2)) }, "2", 4},
		{"the next second", func() { now = now.Add(time.Second) }, "2", 5},
		{"a write in place", func() { _ = os.WriteFile(filepath.Join(m.Dir, "credential"), []byte("33"), 0o600) }, "33", 6},
		{"an emptied Secret", func() { m.Swap(nil) }, "", 7},
	} {
		step.change()
		if got, err := follower.Current(now); got != step.want || (err != nil) != (got == "") || loads != step.loads {
			t.Errorf("%s: %q, %v after %d loads; want %q after %d", step.name, got, err, loads, step.want, step.loads)
		}
	}
}
