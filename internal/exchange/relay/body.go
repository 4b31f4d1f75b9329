package relay

import (
	"io"
	"net/http"
	"sync"
)

// CopyTrailers gives to, a copy of from, the announced trailers that keep accepts. As
// with any request, their values arrive when its body has been read to the end.
func CopyTrailers(to, from *http.Request, keep func(name string) bool) {
	to.Trailer = http.Header{}
	for name := range from.Trailer {
		if keep(name) {
			to.Trailer[name] = nil
		}
	}
	to.Body = &trailingBody{ReadCloser: to.Body, to: to.Trailer, from: from.Trailer}
}

type trailingBody struct {
	io.ReadCloser
	to, from http.Header
}

func (b *trailingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		for name := range b.to {
			b.to[name] = b.from[name]
		}
	}
	return n, err
}

// buffers are those that answers are copied through.
type buffers struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (b *buffers) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
