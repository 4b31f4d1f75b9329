package trust

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Outside is an [Issuer] that a policy's entry, or the command line, describes by itself.
type Outside struct {
	source   keySource
	identity Identity
	remote   *Remote
}

// A keySource is one way to an issuer's keys.
type keySource interface {
	// keys returns those that may have signed token, for this purpose and at this time.
	keys(ctx context.Context, token *sdjwt.Token, p purpose, now time.Time) (sdjwt.KeySet, error)
	// changedKeys looks whether the issuer has other keys by now than those that failed.
	changedKeys(ctx context.Context, failed sdjwt.KeySet) (keys sdjwt.KeySet, changed bool)
}

// A purpose is what a key has signed.
type purpose int

const (
	forCredential purpose = iota
	forStatusList
)

type fixedKeys sdjwt.KeySet

func (k fixedKeys) keys(context.Context, *sdjwt.Token, purpose, time.Time) (sdjwt.KeySet, error) {
	return sdjwt.KeySet(k), nil
}

func (fixedKeys) changedKeys(context.Context, sdjwt.KeySet) (sdjwt.KeySet, bool) { return nil, false }

var escapeID = strings.NewReplacer("%", "%25", "#", "%23")

// NewOutside returns the issuer of an entry of policy that has no issuerKeyRef. It
// fetches nothing yet. An error starts with the field at fault.
func NewOutside(entry bundle.Issuer, policy bundle.Name, remote *Remote) (*Outside, error) {
	identity := newIdentity(policy.String()+"/"+escapeID.Replace(entry.Issuer), entry.Issuer, entry.Format, nil)
	identity.issOptional = entry.CABundle != "" // the leaf tells who the issuer is
	if identity.Format == sdjwt.FormatEBSI && entry.Issuer != "" && !strings.HasPrefix(entry.Issuer, "did:") {
		return nil, errors.New("issuer: the format ebsi needs a DID")
	}
	source, err := sourceOf(entry, identity.Format, remote)
	if err != nil {
		return nil, err
	}
	return &Outside{source, identity, remote}, nil
}

func sourceOf(entry bundle.Issuer, format sdjwt.Format, remote *Remote) (keySource, error) {
	switch {
	case entry.CABundle != "":
		return newAuthority(entry)
	case len(entry.Subjects) > 0 || len(entry.StatusSubjects) > 0:
		return nil, errors.New("subjects: they and statusSubjects name certificates, so they need caBundle")
	case entry.JWKS != nil:
		keys, err := keySetFrom(entry.JWKS)
		return fixedKeys(keys), inField("jwks", err)
	case entry.Discover:
		source, err := discover(entry.Issuer, format, remote)
		return source, inField("discover", err)
	}
	return nil, errors.New("issuer: give one of jwks, discover and caBundle with it")
}

func inField(field string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", field, err)
	}
	return nil
}

func discover(issuer string, format sdjwt.Format, remote *Remote) (keySource, error) {
	switch {
	case did.HoldsKey(issuer):
		key, err := did.Resolve(issuer)
		if err != nil {
			return nil, fmt.Errorf("the DID is unusable: %w", err)
		}
		return fixedKeys{{Key: key.Public, Algorithm: sdjwt.Algorithm(key.Algorithm)}}, nil
	case strings.HasPrefix(issuer, didWebPrefix):
		return discoverDID(issuer, remote)
	case strings.HasPrefix(issuer, "did:"):
		return nil, errors.New("only did:key, did:jwk and did:web are resolved; give this issuer's keys in jwks")
	}
	return discoverMetadata(issuer, format, remote)
}

// Identity implements [Issuer].
func (o *Outside) Identity() *Identity { return &o.identity }

// Keys implements [Issuer].
func (o *Outside) Keys(ctx context.Context, token *sdjwt.Token) (sdjwt.KeySet, error) {
	return o.source.keys(ctx, token, forCredential, o.remote.now())
}
