package relay

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/iotest"
	"time"
)

func TestEachTryGetsTheWholeBodyOrThereIsNone(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		body := make([]byte, []int{1, 5000, MaxKeptBody, 3 * MaxKeptBody}[random.IntN(4)])
		for i := range body {
			body[i] = byte(i % 251)
		}
		request := httptest.NewRequest(http.MethodPost, "/", iotest.HalfReader(bytes.NewReader(body)))
		reads, tries := []int{random.IntN(len(body) + 1), random.IntN(len(body) + 1)}, 0
		_, err := Resend(request, func(r *http.Request) (*http.Response, error) { //nolint:bodyclose // there is no response
			defer r.Body.Close()
			want, last := body, tries == len(reads)
			if tries++; !last {
				want = body[:reads[tries-1]]
			}
			got, err := io.ReadAll(io.LimitReader(r.Body, int64(len(want))))
			if err != nil || !bytes.Equal(got, want) {
				t.Fatalf("try %d read %d of %d bytes: %v", tries, len(got), len(want), err)
			}
			if last {
				return nil, io.EOF
			}
			return nil, &Unseen{Err: io.ErrClosedPipe}
		})
		if !errors.Is(err, io.EOF) && reads[tries-1] <= MaxKeptBody {
			t.Fatalf("it gave up after a try that read %d bytes", reads[tries-1])
		}
	}
}

func TestATryThatEndsLeavesASilentBodyToTheNext(t *testing.T) {
	silent, caller := io.Pipe()
	var first chan error
	response, err := Resend(httptest.NewRequest(http.MethodPost, "/", silent), func(r *http.Request) (*http.Response, error) {
		if first != nil {
			return &http.Response{Body: r.Body}, nil
		}
		first = make(chan error)
		go func() { _, err := r.Body.Read(make([]byte, 1)); first <- err }()
		return nil, &Unseen{Err: io.EOF}
	})
	if err != nil || !errors.Is(<-first, http.ErrBodyReadAfterClose) {
		t.Fatal("the first try's Read did not end with it: ", err)
	}
	go caller.Write([]byte("late")) //nolint:errcheck // the read below fails if this does
	if got, _ := io.ReadAll(io.LimitReader(response.Body, 4)); string(got) != "late" {
		t.Errorf("the second try read %q", got)
	}
	response.Body.Close()
	if _, err := caller.Write([]byte("more")); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("the request's own body is still open: %v", err)
	}
}

func FuzzAConnectionIsNeverKeptPastItsLimit(f *testing.F) {
	for header, want := range map[string]time.Duration{
		"": maxIdle, "timeout=5": 4 * time.Second, "max=9, Timeout = 2": time.Second, "timeout=1": time.Second / 2, "timeout=0": 0, "timeout=-1": maxIdle, "timeout=600": maxIdle,
	} {
		if got := idleLimit(http.Header{"Keep-Alive": {header}}); got != want {
			f.Errorf("%q: %v, want %v", header, got, want)
		}
		f.Add(header)
	}
	f.Fuzz(func(t *testing.T, header string) {
		if got := idleLimit(http.Header{"Keep-Alive": {header}}); got < 0 || got > maxIdle {
			t.Errorf("%q: %v", header, got)
		}
	})
}
