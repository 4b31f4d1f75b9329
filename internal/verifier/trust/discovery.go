package trust

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/oidc"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const maxDocumentSize = 256 << 10

// WellKnown are the places of issuer metadata: today's, and that of 2023.
var WellKnown = [...]string{"/.well-known/jwt-vc-issuer", "/.well-known/jwt-issuer"}

// discovered keys come from an address that the policy alone decides.
type discovered struct {
	remote *Remote
	load   fetch.Load[sdjwt.KeySet]
	cached fetch.Cached[sdjwt.KeySet]
}

func (d *discovered) keys(ctx context.Context, token *sdjwt.Token, _ purpose, _ time.Time) (sdjwt.KeySet, error) {
	keys, err := d.cached.Get(ctx, d.remote.quota, func(keys sdjwt.KeySet) bool { return knowsKeyID(keys, token) }, d.load)
	if err != nil {
		return nil, notFetched{sdjwt.Unavailable.Errorf("the issuer's keys cannot be fetched: %v", err), err}
	}
	return keys, nil
}

func knowsKeyID(keys sdjwt.KeySet, token *sdjwt.Token) bool {
	_, err := keys.Candidates(token.KeyID(), sdjwt.ES256) // any algorithm tells whether the kid is known
	return len(keys) > 0 && !errors.Is(err, sdjwt.UntrustedIssuer)
}

// notFetched reads as its refusal, and also wraps why the fetch failed.
type notFetched struct{ refusal, cause error }

func (e notFetched) Error() string   { return e.refusal.Error() }
func (e notFetched) Unwrap() []error { return []error{e.refusal, e.cause} }

// changedKeys notices a new key that has no kid, or the kid of the key before it.
func (d *discovered) changedKeys(ctx context.Context, failed sdjwt.KeySet) (sdjwt.KeySet, bool) {
	differ := func(keys sdjwt.KeySet) bool {
		return !slices.EqualFunc(keys, failed, func(a, b sdjwt.PublicKey) bool {
			return a.ID == b.ID && a.Algorithm == b.Algorithm && jose.SameKey(a.Key, b.Key)
		})
	}
	keys, err := d.cached.Get(ctx, d.remote.quota, differ, d.load)
	return keys, err == nil && differ(keys)
}

func discoverMetadata(issuer string, format sdjwt.Format, remote *Remote) (keySource, error) {
	addresses, err := metadataAddresses(issuer)
	if err != nil {
		return nil, err
	}
	switch format {
	case sdjwt.FormatVC2023:
		slices.Reverse(addresses)
	case sdjwt.FormatJWT:
		addresses = []string{oidc.URL(issuer, oidc.ConfigurationPath)}
	}
	return &discovered{remote: remote, load: func(ctx context.Context) (keys sdjwt.KeySet, _ time.Duration, _ error) {
		var keysAddress string
		read := func(document []byte) (err error) {
			keys, keysAddress, err = readMetadata(document, issuer)
			return err
		}
		life, err := remote.readJSON(ctx, addresses[0], read)
		if errors.Is(err, fetch.ErrNotFound) && len(addresses) > 1 {
			life, err = remote.readJSON(ctx, addresses[1], read)
		}
		if err != nil || keysAddress == "" {
			return keys, life, err
		}
		keysLife, err := remote.readJSON(ctx, keysAddress, keys.UnmarshalJSON)
		return keys, min(life, keysLife), inField("jwks_uri", err)
	}}, nil
}

func metadataAddresses(issuer string) ([]string, error) {
	u, err := fetch.ParseURL(issuer)
	if err != nil || strings.ContainsAny(issuer, "?#") || slices.ContainsFunc(strings.Split(u.Path, "/"), isDotSegment) {
		return nil, errors.New("the issuer must be a DID, or an https URL with no user, query, fragment or dot segment")
	}
	var addresses []string
	for _, place := range WellKnown {
		addresses = append(addresses, "https://"+u.Host+place+strings.TrimSuffix(u.EscapedPath(), "/"))
	}
	return addresses, nil
}

func isDotSegment(segment string) bool { return segment == "." || segment == ".." }

// readMetadata returns the issuer's keys, or else their address.
func readMetadata(document []byte, issuer string) (keys sdjwt.KeySet, address string, _ error) {
	members, err := jsonvalue.ParseObject(document)
	if err != nil {
		return nil, "", fmt.Errorf("the metadata: %w", err)
	}
	address, _ = members["jwks_uri"].(string)
	switch {
	case members["issuer"] != issuer:
		return nil, "", errors.New("the metadata names another issuer")
	case (members["jwks"] == nil) == (address == ""):
		return nil, "", errors.New("the metadata must have exactly one of jwks and jwks_uri")
	case address != "":
		return nil, address, nil
	}
	if keys, err = keySetFrom(members["jwks"]); err != nil {
		return nil, "", fmt.Errorf("the metadata's jwks: %w", err)
	}
	return keys, "", nil
}
