package relay

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// The verdicts of a [Call], beside the reasons of a refusal.
const (
	// Passed says that the service answered.
	Passed = "Passed"
	// Open says that it did, on a path that needs no presentation.
	Open = "Open"
	// Failed says that there was no answer to pass on.
	Failed = "Failed"
	// Canceled says that the caller left first, or that the guard ended the call.
	Canceled = "Canceled"
	// Refused says that the request was not one for this sidecar to pass on.
	Refused = "Refused"
)

// A Call is what became of one request. Only its handler's goroutine writes to it.
type Call struct {
	Verdict string
	Status  int
	Resends int
	// Took is the time until the answer's headers, since a stream may last for any time.
	Took time.Duration
}

type callKey struct{}

// CallOf returns the record of a request. Outside a [Server], nobody reads it.
func CallOf(r *http.Request) *Call {
	if call, ok := r.Context().Value(callKey{}).(*Call); ok {
		return call
	}
	return new(Call)
}

// An answer is the server's side of one call.
type answer struct {
	http.ResponseWriter
	Call
	server  *running
	started time.Time
	http1   bool
	upload  *upload // nil unless the caller has a body in HTTP/1
}

func (s *running) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a := &answer{ResponseWriter: w, Call: Call{Verdict: Passed}, server: s, started: time.Now(), http1: r.ProtoMajor == 1}
	r = r.WithContext(context.WithValue(r.Context(), callKey{}, &a.Call))
	if a.http1 && r.ContentLength != 0 {
		// Without this, net/http would wait for the body before it sent an early answer.
		_ = http.NewResponseController(w).EnableFullDuplex() // net/http's own server has it
		a.upload = &upload{ReadCloser: r.Body}
		r.Body = a.upload
	}
	defer a.end(r)
	s.Handler.ServeHTTP(a, r)
}

func (a *answer) end(r *http.Request) {
	conn := r.Context().Value(connKey{}).(*accepted)
	if a.Verdict != Passed && a.Verdict != Open {
		a.deliverOwn(r, conn)
	}
	if a.uploading() {
		conn.lingers.Store(true)
		_ = http.NewResponseController(a.ResponseWriter).SetReadDeadline(time.Now()) // ends a read that waits for the caller
	}
	if a.server.Observe == nil {
		return
	}
	if a.Status == 0 { // the connection was taken over
		a.Status, a.Took = http.StatusSwitchingProtocols, time.Since(a.started)
	}
	a.server.Observe(a.Call)
}

// ownAnswerTime is how long a caller has to take an answer that is the sidecar's own.
const ownAnswerTime = 5 * time.Second

// deliverOwn bounds what a caller that needs no credential can hold by not reading. In HTTP/2
// each such answer keeps its request and a goroutine, on as many streams as the caller opens.
func (a *answer) deliverOwn(r *http.Request, conn *accepted) {
	control := http.NewResponseController(a.ResponseWriter)
	_ = control.SetWriteDeadline(time.Now().Add(ownAnswerTime)) // net/http's own server has it
	if a.http1 || IsGRPC(r) {                                   // gRPC's has no body, and must not be flushed
		return
	}
	defer conn.unread.Add(-1)
	if conn.unread.Add(1) > maxStreams {
		_ = conn.Close() // nothing of it is needed
	}
	_ = control.Flush() // the caller has gone
}

func (a *answer) uploading() bool { return a.upload != nil && !a.upload.ended.Load() }

func (a *answer) WriteHeader(status int) {
	if status >= http.StatusOK && a.Status == 0 {
		a.Status, a.Took = status, time.Since(a.started)
		header := a.Header()
		if _, named := header["Content-Type"]; !named {
			header["Content-Type"] = nil // none is guessed
		}
		switch {
		// In full duplex, net/http breaks a connection whose body is left unread, and the caller's
		// next request would fail. In HTTP/2 this header sends GOAWAY.
		case a.uploading(), a.server.draining.Load():
			header["Connection"] = []string{"close"}
		case a.http1 && a.server.Public && header["Connection"] == nil:
			header["Keep-Alive"] = keepAliveHint
		}
	}
	a.ResponseWriter.WriteHeader(status)
}

var keepAliveHint = []string{fmt.Sprintf("timeout=%.0f", keepAlive.Seconds())}

func (a *answer) Write(p []byte) (int, error) {
	if a.Status == 0 {
		a.WriteHeader(http.StatusOK)
	}
	return a.ResponseWriter.Write(p)
}

// Unwrap is for [http.ResponseController].
func (a *answer) Unwrap() http.ResponseWriter { return a.ResponseWriter }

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
