package mount

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"
)

// A Follower keeps what was made of a folder's files for as long as they stay the
// same. It is safe for concurrent use.
type Follower[T any] struct {
	file string
	load func(now time.Time) (T, error)
	last atomic.Pointer[loaded[T]]
}

type loaded[T any] struct {
	value  T
	file   fs.FileInfo // nil if it was absent
	second int64
}

// Follow returns a follower that calls load when the named file has changed, as each
// does when the kubelet updates a folder. It also calls load once a second, for what
// depends on the time and for a folder whose files are written one by one.
func Follow[T any](dir, name string, load func(now time.Time) (T, error)) *Follower[T] {
	return &Follower[T]{file: filepath.Join(dir, name), load: load}
}

// Current returns what load made of the files as they are now. An error is not kept.
func (f *Follower[T]) Current(now time.Time) (T, error) {
	// Looking comes before loading, so that a change between the two is seen next time.
	file, _ := os.Stat(f.file) // load says what is wrong with the file
	if last := f.last.Load(); last != nil && last.second == now.Unix() && unchanged(last.file, file) {
		return last.value, nil
	}
	value, err := f.load(now)
	if err == nil {
		f.last.Store(&loaded[T]{value, file, now.Unix()})
	}
	return value, err
}

func unchanged(before, after fs.FileInfo) bool {
	if before == nil || after == nil {
		return before == after
	}
	return os.SameFile(before, after) && before.ModTime().Equal(after.ModTime()) && before.Size() == after.Size()
}
