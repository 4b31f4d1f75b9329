package sidecarcli

import (
	"net"
	"strings"
	"testing"
)

func TestOnlyASpelledOutAddressLeavesLoopback(t *testing.T) {
	for given, want := range map[string]string{
		"9000": "127.0.0.1:9000", ":9000": "127.0.0.1:9000", "[::1]:9000": "[::1]:9000", "0.0.0.0:9000": "0.0.0.0:9000",
		newProxy(nil).Flag("listen").DefValue: "127.0.0.1:8099",
	} {
		if got := listenAddress(given, "127.0.0.1"); got != want {
			t.Errorf("%s: %s, want %s", given, got, want)
		}
	}
}

func FuzzAListenAddressLeavesLoopbackOnlyForANamedHost(f *testing.F) {
	for _, seed := range []string{"9000", ":9000", "[::1]:9000", "0.0.0.0:9000", "::", "[]:1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, given string) {
		host, _, err := net.SplitHostPort(listenAddress(given, "127.0.0.1"))
		if err == nil && host != "127.0.0.1" && (host == "" || !strings.HasPrefix(strings.TrimPrefix(given, "["), host)) {
			t.Fatalf("%q listens on %q", given, host)
		}
	})
}
