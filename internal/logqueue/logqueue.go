// Package logqueue keeps a process going while nobody reads its log. Lines wait in a
// bounded queue, and those that find no room are dropped and counted.
package logqueue

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const (
	// maxQueued bounds the lines that wait. As much again may be on its way out.
	maxQueued = 1 << 20
	// closeTimeout is how long a process that ends waits for its log to be read.
	closeTimeout = 2 * time.Second
)

// A Writer passes lines on in order, and never blocks. Each Write must be whole lines, as
// those of slog and zap are. It is also a Prometheus collector, which reports lost lines.
type Writer struct {
	out  io.Writer
	wake chan struct{}
	done chan struct{}

	mu             sync.Mutex
	queued         []byte
	lost, reported int
	closed         bool
}

// New returns a writer to out. The caller closes it.
func New(out io.Writer) *Writer {
	w := &Writer{out: out, wake: make(chan struct{}, 1), done: make(chan struct{})}
	go w.drain()
	return w
}

// Write never fails, since no caller could do anything about it.
func (w *Writer) Write(lines []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed || len(w.queued)+len(lines) > maxQueued {
		w.lost += countLines(lines)
	} else {
		w.queued = append(w.queued, lines...)
	}
	w.signal()
	return len(lines), nil
}

// Close writes the lines that wait. It gives up after two seconds.
func (w *Writer) Close() {
	w.mu.Lock()
	w.closed = true
	w.signal()
	w.mu.Unlock()
	select {
	case <-w.done:
	case <-time.After(closeTimeout):
	}
}

func (w *Writer) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Writer) drain() {
	defer close(w.done)
	notices := slog.New(slog.NewJSONHandler(w.out, nil))
	var batch []byte
	for closed := false; !closed; {
		<-w.wake
		w.mu.Lock()
		batch, w.queued = w.queued, batch[:0]
		unreported := w.lost - w.reported
		w.reported, closed = w.lost, w.closed
		w.mu.Unlock()

		if len(batch) > 0 {
			written, _ := w.out.Write(batch) // what is left over is the failure
			w.mu.Lock()
			w.lost += countLines(batch[written:])
			w.mu.Unlock()
		}
		if unreported > 0 {
			notices.Warn("lines were lost, because the log was not read in time", "count", unreported)
		}
	}
}

func countLines(text []byte) int { return bytes.Count(text, []byte{'\n'}) }

var lostLines = prometheus.NewDesc("sdjwt_log_lines_lost_total", "Log lines that were dropped, because the log was not read in time.", nil, nil)

// Describe implements [prometheus.Collector].
func (w *Writer) Describe(out chan<- *prometheus.Desc) { out <- lostLines }

// Collect implements [prometheus.Collector].
func (w *Writer) Collect(out chan<- prometheus.Metric) {
	w.mu.Lock()
	lost := w.lost
	w.mu.Unlock()
	out <- prometheus.MustNewConstMetric(lostLines, prometheus.CounterValue, float64(lost))
}
