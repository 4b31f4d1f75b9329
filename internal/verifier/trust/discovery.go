package trust

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	keysLife        = 5 * time.Minute
	maxDocumentSize = 256 << 10
)

// WellKnown are the places of issuer metadata: today's, and that of 2023.
var WellKnown = [...]string{"/.well-known/jwt-vc-issuer", "/.well-known/jwt-issuer"}

// discovered keys come from an address that the policy alone decides.
type discovered struct {
	remote *Remote
	load   func(context.Context) (sdjwt.KeySet, error)
	cached fetch.Cached[sdjwt.KeySet]
}

func (d *discovered) Keys(ctx context.Context, token *sdjwt.Token) (sdjwt.KeySet, error) {
	hasKeyID := func(keys sdjwt.KeySet) bool {
		_, err := keys.Candidates(token.KeyID(), sdjwt.ES256) // any algorithm tells whether the kid is known
		return !errors.Is(err, sdjwt.UntrustedIssuer)
	}
	keys, err := d.cached.Get(ctx, d.remote.quota, hasKeyID, func(ctx context.Context) (sdjwt.KeySet, time.Duration, error) {
		keys, err := d.load(ctx)
		return keys, keysLife, err
	})
	if err != nil {
		return nil, sdjwt.Unavailable.Errorf("the issuer's keys cannot be fetched: %v", err)
	}
	return keys, nil
}

func discoverMetadata(issuer string, format sdjwt.Format, remote *Remote) (keySource, error) {
	addresses, err := metadataAddresses(issuer)
	if err != nil {
		return nil, err
	}
	if format == sdjwt.FormatVC2023 {
		slices.Reverse(addresses)
	}
	return &discovered{remote: remote, load: func(ctx context.Context) (sdjwt.KeySet, error) {
		document, err := remote.getJSON(ctx, addresses[0])
		if errors.Is(err, fetch.ErrNotFound) {
			document, err = remote.getJSON(ctx, addresses[1])
		}
		if err != nil {
			return nil, err
		}
		keys, address, err := readMetadata(document, issuer)
		if address == "" {
			return keys, err
		}
		if document, err = remote.getJSON(ctx, address); err == nil {
			err = keys.UnmarshalJSON(document)
		}
		if err != nil {
			return nil, fmt.Errorf("jwks_uri: %w", err)
		}
		return keys, nil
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
