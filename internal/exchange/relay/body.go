package relay

import (
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// passBody makes out's body and trailers follow those of in, also if the service
// answers before it has read them.
func passBody(out, in *http.Request) {
	// When a service ends a stream first, the transport closes the request's body and waits
	// for its Read to return. ReverseProxy's wrapper would swallow that Close.
	if in.ProtoMajor == 2 {
		out.Body = in.Body
	}
	if in.Trailer != nil {
		out.ContentLength, out.TransferEncoding = -1, []string{"chunked"}
		CopyTrailers(out, in, func(string) bool { return true })
	}
	if in.ProtoMajor == 1 {
		out.Body = &upload{ReadCloser: out.Body}
	}
}

// An upload is the body of an HTTP/1 request.
type upload struct {
	io.ReadCloser
	ended atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p)
	if err == io.EOF {
		u.ended.Store(true)
	}
	return n, err
}

// isUploading reports whether an HTTP/1 caller's body is yet to be read to its end. An
// answer must then close the connection: in full duplex, net/http breaks one whose
// handler leaves a body unread, and the caller's next request would fail.
func isUploading(out *http.Request) bool {
	body, ok := out.Body.(*upload)
	return ok && !body.ended.Load()
}

// An unawaitedBody does not wait for its Close. That of an HTTP/2 response waits for a
// Read of the upload, which only the handler's return can interrupt.
type unawaitedBody struct{ io.ReadCloser }

func (b unawaitedBody) Close() error {
	go b.ReadCloser.Close()
	return nil
}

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

// buffers are those that bodies are copied through.
type buffers struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (b *buffers) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
