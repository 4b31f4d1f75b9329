package replay

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	redisTimeout = 2 * time.Second
	// skew is how many seconds a record outlives its window, for verifiers whose
	// clocks differ.
	skew = 60
	// keyPrefix holds the version of the layout.
	keyPrefix = "sdjwt:replay:v1:"
)

// spend sets a record. Beside the records of a namespace and audience is a hash from
// each window that was used to the latest iat recorded under it.
var spend = redis.NewScript(`
local record, windows = KEYS[1], KEYS[2]
local now, iat, window, skew, longest = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local known, newest = redis.call('HGETALL', windows), true
for i = 1, #known, 2 do
	local kept, latest = tonumber(known[i]), tonumber(known[i + 1])
	if iat <= latest and iat + kept <= now then return 'forgotten' end
	if iat <= latest and kept == window then newest = false end
	if latest + longest + skew < now then redis.call('HDEL', windows, known[i]) end
end
if not redis.call('SET', record, '', 'NX', 'EX', math.max(iat + window - now, 0) + skew) then return 'used' end
if newest then
	redis.call('HSET', windows, window, iat)
	redis.call('EXPIRE', windows, 2 * longest)
end
return 'spent'
`)

// Redis is a [Store] that verifiers share.
type Redis struct {
	client *redis.Client
	now    func() time.Time
}

// NewRedis returns a store at a redis:// or rediss:// URL, and does not connect yet.
// The password counts if the URL has none. With nil roots it trusts the system's.
func NewRedis(url, password string, roots *x509.CertPool, now func() time.Time) (*Redis, error) {
	options, err := redis.ParseURL(url)
	if err != nil { // it may quote the password
		return nil, errors.New("it must be memory, or like redis://host:6379/0 or rediss://user@host:6379/0")
	}
	options.Password = cmp.Or(options.Password, password)
	if options.TLSConfig != nil {
		options.TLSConfig.RootCAs = roots
	}
	options.MaxRetries = -1 // a second try would meet the record of the first
	options.DialerRetries = 1
	options.ContextTimeoutEnabled = true
	options.DisableIdentity = true
	return &Redis{redis.NewClient(options), now}, nil
}

// Spend implements [Store].
func (r *Redis) Spend(ctx context.Context, use Use) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	scope := fmt.Sprintf("%s%s:%x", keyPrefix, use.Namespace, digest(use.Audience))
	keys := []string{fmt.Sprintf("%s:%x", scope, use.id()), scope}
	outcome, err := spend.Run(ctx, r.client, keys, r.now().Unix(), use.IssuedAt.Unix(), use.seconds(), skew, longest).Text()
	switch {
	case err != nil:
		return sdjwt.Unavailable.Errorf("the replay store %s", trouble(err))
	case outcome == "spent":
		return nil
	case outcome == "forgotten":
		return errForgotten
	}
	return errUsed
}

// trouble says what went wrong, and keeps the store's address from clients.
func trouble(err error) string {
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	_, misnamed := errors.AsType[x509.HostnameError](err)
	_, answered := errors.AsType[redis.Error](err)
	switch {
	case untrusted || misnamed:
		return "has a certificate that is not trusted"
	case redis.IsAuthError(err):
		return "refuses the verifier's password"
	case answered:
		return "refuses the write; it may be full, read-only or closed to scripts"
	}
	return "does not answer"
}

// Close releases the connections.
func (r *Redis) Close() error { return r.client.Close() }
