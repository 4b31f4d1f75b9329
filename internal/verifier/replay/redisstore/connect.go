package redisstore

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Options say how to reach a Redis.
type Options struct {
	// URL starts with redis://, redis+sentinel:// or redis+cluster://, or with rediss for TLS.
	URL string
	// Password counts if the URL has none.
	Password string
	// SentinelPassword is that of the data nodes if it is empty.
	SentinelPassword string
	// Roots are the system's if nil.
	Roots *x509.CertPool
	// MaxCalls is how many may wait for Redis at a time. Further ones are refused at once.
	MaxCalls int
}

// No error repeats the URL or a parser's words, because either may hold the password.
var (
	errURL         = errors.New("it must be memory, or like redis://host:6379/0, redis+sentinel://a:26379,b:26379/master or redis+cluster://a:6379,b:6379, with rediss for TLS")
	errSentinelURL = errors.New("it must be like redis+sentinel://a:26379,b:26379/master, with the master's name and then perhaps /database")
	errClusterURL  = errors.New("it must be like redis+cluster://a:6379,b:6379; a cluster has only database 0")
)

// newClient does not connect yet. Its client makes no second try by itself, which [Store.Spend] does.
func (o Options) newClient() (redis.UniversalClient, error) {
	scheme, rest, _ := strings.Cut(o.URL, "://")
	switch transport, kind, _ := strings.Cut(scheme, "+"); kind {
	case "":
		return o.single()
	case "sentinel":
		return o.sentinel(transport, rest)
	case "cluster":
		return o.cluster(transport, rest)
	}
	return nil, errURL
}

func (o Options) single() (redis.UniversalClient, error) {
	c, err := redis.ParseURL(o.URL)
	if err != nil {
		return nil, errURL
	}
	c.Password = cmp.Or(c.Password, o.Password)
	c.MaxRetries, c.DialerRetries, c.ContextTimeoutEnabled, c.DisableIdentity = -1, 1, true, true
	o.trust(c.TLSConfig)
	return redis.NewClient(c), nil
}

func (o Options) sentinel(transport, rest string) (redis.UniversalClient, error) {
	u, ok := parseHosts(transport, rest, "26379")
	if !ok {
		return nil, errSentinelURL
	}
	var master string
	if !u.Query().Has("master_name") {
		master, u.Path, _ = strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	}
	c, err := redis.ParseFailoverURL(u.String())
	if err != nil || cmp.Or(c.MasterName, master) == "" || c.ReplicaOnly || c.RouteByLatency || c.RouteRandomly {
		return nil, errSentinelURL
	}
	c.MasterName = cmp.Or(c.MasterName, master)
	// The library takes the URL's user for the Sentinels'. Here it is the data nodes', as in the other forms.
	c.Username, c.Password = cmp.Or(c.Username, c.SentinelUsername), cmp.Or(c.Password, c.SentinelPassword, o.Password)
	c.SentinelUsername, c.SentinelPassword = "", cmp.Or(o.SentinelPassword, c.SentinelPassword, c.Password)
	c.MaxRetries, c.DialerRetries, c.ContextTimeoutEnabled, c.DisableIdentity = -1, 1, true, true
	o.trust(c.TLSConfig)
	return redis.NewFailoverClient(c), nil
}

func (o Options) cluster(transport, rest string) (redis.UniversalClient, error) {
	u, ok := parseHosts(transport, rest, "6379")
	if !ok || u.Path != "" && u.Path != "/" && u.Path != "/0" {
		return nil, errClusterURL
	}
	c, err := redis.ParseClusterURL(u.String())
	if err != nil {
		return nil, errClusterURL
	}
	c.Password = cmp.Or(c.Password, o.Password)
	c.MaxRetries, c.DialerRetries, c.ContextTimeoutEnabled, c.DisableIdentity = -1, 1, true, true
	o.trust(c.TLSConfig)
	return redis.NewClusterClient(c), nil
}

func (o Options) trust(secure *tls.Config) {
	if secure != nil {
		secure.RootCAs = o.Roots
	}
}

// parseHosts reads what follows the scheme in a URL that has commas between its hosts.
// It returns the library's form, in which each host but the first is a parameter addr.
func parseHosts(transport, rest, defaultPort string) (_ *url.URL, ok bool) {
	end := strings.IndexAny(rest+"/", "/?#")
	start := strings.LastIndex(rest[:end], "@") + 1
	var addresses []string
	for host := range strings.SplitSeq(rest[start:end], ",") {
		u, err := url.Parse("//" + host)
		if err != nil || u.Hostname() == "" {
			return nil, false
		}
		addresses = append(addresses, net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort)))
	}
	u, err := url.Parse(transport + "://" + rest[:start] + addresses[0] + rest[end:])
	if err != nil {
		return nil, false
	}
	query := u.Query()
	query["addr"] = append(addresses[1:], query["addr"]...)
	u.RawQuery = query.Encode()
	return u, true
}
