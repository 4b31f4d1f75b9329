package fetch_test

import (
	"compress/gzip"
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
)

// This test dials nothing.
func TestCheckAddress(t *testing.T) {
	allowed := []netip.Prefix{netip.MustParsePrefix("10.20.0.0/16"), netip.MustParsePrefix("fd12::/16")}
	for want, addresses := range map[error]string{
		nil: "1.1.1.1 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:1.1.1.1 64:ff9b::101:101 10.20.3.4 ::ffff:10.20.3.4 fd12::1",
		fetch.ErrAddress: `127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 10.21.0.1 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1 100.100.100.200
			168.63.129.16 192.0.0.192 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:169.254.169.254
			fe80::1 fe80::1%eth0 fec0::1 fd00:ec2::254 ff02::1 64:ff9b::7f00:1 64:ff9b:1::1 2002:7f00:1:: 2002:7f00:1::%eth0 2001::1`,
	} {
		for _, address := range strings.Fields(addresses) {
			if err := fetch.CheckAddress(netip.MustParseAddr(address), allowed); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", address, err, want)
			}
		}
	}
}

func TestGet(t *testing.T) {
	authority := testserver.NewAuthority(t, nil)
	site, stranger := testserver.NewSite(t, authority), testserver.NewSite(t, testserver.NewAuthority(t, nil))
	const limit = 1024
	full := strings.Repeat("x", limit)
	site.Serve("/full", full)
	site.Serve("/over", full+"x")
	site.Handle("/bomb", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		packed := gzip.NewWriter(w)
		_, _ = packed.Write(make([]byte, 100*limit))
		_ = packed.Close()
	})
	plain := strings.Replace(site.URL, "https", "http", 1)
	for from, to := range map[string]string{"/1": "/full", "/2": "/1", "/3": "/2", "/4": "/3", "/plain": plain + "/full"} {
		site.Handle(from, http.RedirectHandler(to, http.StatusFound).ServeHTTP)
	}

	client := fetch.NewClient(testserver.OnlyLoopback, authority.Pool())
	for address, want := range map[string]error{
		site.URL + "/full": nil, site.URL + "/3": nil,
		site.URL + "/over": fetch.ErrTooLarge, site.URL + "/bomb": fetch.ErrTooLarge,
		site.URL + "/4": fetch.ErrRedirects, site.URL + "/absent": fetch.ErrNotFound,
		site.URL + "/plain": fetch.ErrURL, plain + "/full": fetch.ErrURL,
		strings.Replace(site.URL, "//", "//user:secret@", 1): fetch.ErrURL,
		stranger.URL: fetch.ErrCertificate,
	} {
		answer, err := client.Get(t.Context(), address, "*/*", limit)
		if !errors.Is(err, want) || err == nil && string(answer.Body) != full || err != nil && strings.Contains(err.Error(), "127.0.0.1") {
			t.Errorf("%s: got %d bytes and %v, want %v", address, len(answer.Body), err, want)
		}
	}
}

func TestGetGivesUpOnASilentServer(t *testing.T) {
	authority := testserver.NewAuthority(t, nil)
	site := testserver.NewSite(t, authority)
	site.Handle("/", func(_ http.ResponseWriter, r *http.Request) {
		<-r.Context().Done()
		panic(http.ErrAbortHandler) // a 200 could still reach the client as it closes
	})
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := fetch.NewClient(testserver.OnlyLoopback, authority.Pool()).Get(ctx, site.URL, "*/*", 1); !errors.Is(err, fetch.ErrTimeout) {
		t.Fatal(err)
	}
}

func TestLoopbackIsRefusedUnlessListed(t *testing.T) {
	authority := testserver.NewAuthority(t, nil)
	site := testserver.NewSite(t, authority)
	for _, address := range []string{site.URL, strings.Replace(site.URL, "127.0.0.1", "localhost", 1)} {
		if _, err := fetch.NewClient(nil, authority.Pool()).Get(t.Context(), address, "*/*", 1); !errors.Is(err, fetch.ErrAddress) {
			t.Errorf("%s: %v", address, err)
		}
	}
	if site.Requests() != 0 {
		t.Error("the site was reached")
	}
}

func TestARedirectIsGuardedToo(t *testing.T) {
	second := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the second site was reached") }))
	listener, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Skip("skipped: this machine has no second loopback address")
	}
	_ = second.Listener.Close()
	second.Listener = listener
	second.StartTLS()
	defer second.Close()

	authority := testserver.NewAuthority(t, nil)
	site := testserver.NewSite(t, authority)
	site.Handle("/", http.RedirectHandler(second.URL, http.StatusFound).ServeHTTP)
	if _, err := fetch.NewClient(testserver.OnlyLoopback, authority.Pool()).Get(t.Context(), site.URL, "*/*", 1); !errors.Is(err, fetch.ErrAddress) {
		t.Fatal(err)
	}
}
