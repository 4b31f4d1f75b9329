package verifier

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func TestLargeHeadersShareOneBudget(t *testing.T) {
	authority, listener := testserver.NewAuthority(t, nil), &headerListener{Listener: testserver.Listen(t)}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	drain := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	secure := &tls.Config{Certificates: []tls.Certificate{authority.Loopback(t)}}
	go func() { _ = serve(ctx, listener, secure, drain) }() // the requests show whether it serves

	address, trusting := listener.Addr().String(), &tls.Config{RootCAs: authority.Pool()}
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: trusting}}
	send := func(headerSize, bodySize int) error {
		request, _ := http.NewRequest(http.MethodPost, "https://"+address, strings.NewReader(strings.Repeat("x", bodySize)))
		request.Header.Set("Authorization", strings.Repeat("x", headerSize))
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			t.Fatalf("got %s", response.Status)
		}
		return nil
	}
	awaitHeld := func(least, most int64) {
		t.Helper()
		testcluster.Eventually(t, func() error {
			if held := listener.held.Load(); held < least || held > most {
				return fmt.Errorf("%d bytes are held, want %d to %d", held, least, most)
			}
			return nil
		})
	}

	// Neither bodies nor the headers of earlier requests count.
	for range maxHeldHeaders>>20 + 2 {
		if err := send(1<<20, 1<<20); err != nil {
			t.Fatal(err)
		}
	}
	awaitHeld(0, 0)

	var stalled []net.Conn
	for range maxHeldHeaders >> 20 {
		conn, err := tls.Dial("tcp", address, trusting)
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nA: %s\r\n\r\n", strings.Repeat("x", 1<<20))
		stalled = append(stalled, conn)
	}
	awaitHeld(maxHeldHeaders-256<<10, maxHeldHeaders)
	if large, usual := send(1<<20, 0), send(4<<10, 0); large == nil || usual != nil {
		t.Errorf("with the budget spent, a large header gets %v and a usual one %v", large, usual)
	}
	for _, conn := range stalled {
		conn.Close()
	}
	awaitHeld(0, 0)
}
