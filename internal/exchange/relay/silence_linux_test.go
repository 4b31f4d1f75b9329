package relay_test

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/relay"
)

func TestTheKernelIsToldToGiveUpOnASilentService(t *testing.T) {
	service := httptest.NewServer(http.NotFoundHandler())
	defer service.Close()
	upstream, err := relay.NewUpstream(service.URL, new(http.Transport))
	if err != nil {
		t.Fatal(err)
	}
	defer upstream.CloseIdleConnections()

	var milliseconds int
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		raw, _ := got.Conn.(*net.TCPConn).SyscallConn()
		_ = raw.Control(func(socket uintptr) {
			milliseconds, _ = unix.GetsockoptInt(int(socket), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
		})
	}})
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, service.URL, nil)
	response, err := upstream.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	if response.Body.Close(); milliseconds != 60_000 {
		t.Errorf("it gives up after %d ms", milliseconds)
	}
}
