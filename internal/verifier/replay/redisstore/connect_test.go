package redisstore

import (
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

var badURLs = []string{
	"redis://:secret@host:port", "http://:secret@host", "secret", "redis+ring://:secret@host", "http+cluster://:secret@host",
	"redis+sentinel://:secret@host", "redis+sentinel://:secret@a,,b/master", "redis+sentinel://:secret@host/master/x",
	"redis+sentinel://:secret@host/master?route_randomly=true", "redis+sentinel://:secret@host/master?secret=1",
	"redis+cluster://:secret@host/1", "redis+cluster://:secret@", "redis+cluster://:secret@a:1,b:port",
}

func TestABadURLIsNotQuoted(t *testing.T) {
	for _, url := range badURLs {
		if _, err := (Options{URL: url}).newClient(); err == nil || strings.Contains(err.Error(), "secret") || !strings.Contains(err.Error(), "it must be") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestTheFormsOfAURL(t *testing.T) {
	open := func(url string) redis.UniversalClient {
		client, err := Options{URL: url, Password: "fallback"}.newClient()
		must(t, err)
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	cluster := open("rediss+cluster://me:a,b%40@127.0.0.1,[::1]:7000,[::1]?addr=127.0.0.2:1").(*redis.ClusterClient).Options()
	if !slices.Equal(cluster.Addrs, []string{"127.0.0.1:6379", "[::1]:7000", "[::1]:6379", "127.0.0.2:1"}) ||
		cluster.Username != "me" || cluster.Password != "a,b@" || cluster.TLSConfig == nil {
		t.Errorf("got %+v", cluster)
	}
	for url, want := range map[string][2]string{
		"redis+sentinel://me:mine@127.0.0.1,127.0.0.2/master/3": {"me", "mine"},
		"redis+sentinel://127.0.0.1/3?master_name=master":       {"", "fallback"},
	} {
		if o := open(url).(*redis.Client).Options(); o.DB != 3 || [2]string{o.Username, o.Password} != want || o.TLSConfig != nil {
			t.Errorf("%s: got %+v", url, o)
		}
	}
}

func FuzzTheFirstHostIsNeverLost(f *testing.F) {
	for _, url := range badURLs {
		_, rest, _ := strings.Cut(url, "://")
		f.Add(rest)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		// With no host the library would connect to localhost.
		if u, ok := parseHosts("redis", rest, "1"); ok && (u.Hostname() == "" || u.Port() == "" || u.Scheme != "redis") {
			t.Fatalf("got %s", u)
		}
	})
}
