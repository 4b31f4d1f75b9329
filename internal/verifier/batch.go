package verifier

import (
	"io"
	"sync"
	"time"
)

const (
	batchTime = 10 * time.Millisecond
	batchSize = 32 << 10
)

// A batchWriter spares a busy verifier a system call for each line. A line after a
// pause goes out at once; those that follow it wait for batchTime at most.
type batchWriter struct {
	mu       sync.Mutex
	out      io.Writer
	waiting  []byte
	batching bool
}

// Write takes whole lines, so that other writers to the same file never split one.
func (b *batchWriter) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waiting = append(b.waiting, line...)
	if !b.batching || len(b.waiting) >= batchSize {
		b.writeOut()
	}
	if !b.batching {
		b.batching = true
		time.AfterFunc(batchTime, b.flush)
	}
	return len(line), nil
}

func (b *batchWriter) flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.batching = false
	b.writeOut()
}

func (b *batchWriter) writeOut() {
	if len(b.waiting) > 0 {
		_, _ = b.out.Write(b.waiting) // there is nowhere else to say so
		b.waiting = b.waiting[:0]
	}
}
