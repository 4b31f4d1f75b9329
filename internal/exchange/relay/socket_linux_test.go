package relay

import (
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheKernelIsToldToGiveUpOnASilentService(t *testing.T) {
	service := httptest.NewServer(http.NotFoundHandler())
	defer service.Close()
	upstream, err := NewUpstream(service.URL, NewTransport())
	if err != nil {
		t.Fatal(err)
	}
	defer upstream.CloseIdleConnections()

	var milliseconds int
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, service.URL, nil)
	response, err := upstream.Try(request, func(c *Conn) error {
		raw, _ := c.socket.(*net.TCPConn).SyscallConn()
		return raw.Control(func(socket uintptr) {
			milliseconds, _ = unix.GetsockoptInt(int(socket), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
		})
	})
	if err != nil {
		t.Fatal(err)
	}
	if response.Body.Close(); milliseconds != 60_000 {
		t.Errorf("it gives up after %d ms", milliseconds)
	}
}
