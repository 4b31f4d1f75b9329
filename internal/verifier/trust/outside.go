package trust

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/did"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An outside issuer is one that a policy describes by itself.
type outside struct {
	keySource
	identity Identity
	remote   *Remote
}

type keySource interface {
	Keys(context.Context, *sdjwt.Token) (sdjwt.KeySet, error)
}

type fixedKeys sdjwt.KeySet

func (k fixedKeys) Keys(context.Context, *sdjwt.Token) (sdjwt.KeySet, error) {
	return sdjwt.KeySet(k), nil
}

var escapeID = strings.NewReplacer("%", "%25", "#", "%23")

// NewOutside returns the issuer of an entry of policy that has no issuerKeyRef. It
// fetches nothing yet. An error starts with the field at fault.
func NewOutside(entry v1alpha1.TrustedIssuer, policy types.NamespacedName, remote *Remote) (Issuer, error) {
	o := &outside{remote: remote, identity: newIdentity(policy.String()+"/"+escapeID.Replace(entry.Issuer), entry.Issuer, entry.Format, nil)}
	switch {
	case entry.Issuer == "":
		return nil, errors.New("issuer: give the iss of the issuer's tokens")
	case o.identity.Format == sdjwt.FormatEBSI && !strings.HasPrefix(entry.Issuer, "did:"):
		return nil, errors.New("issuer: the format ebsi needs a DID")
	}
	var field string
	var err error
	switch {
	case entry.JWKS != nil:
		var keys sdjwt.KeySet
		keys, err = keySetFrom(entry.JWKS)
		field, o.keySource = "jwks", fixedKeys(keys)
	case entry.CABundle != "":
		field, o.identity.issOptional = "caBundle", true // the leaf names the issuer
		o.keySource, err = newAuthority(entry.CABundle, entry.Issuer, remote)
	case entry.Discover:
		field = "discover"
		o.keySource, err = discover(entry.Issuer, o.identity.Format, remote)
	default:
		field, err = "issuer", errors.New("give one of jwks, discover and caBundle with it")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", field, err)
	}
	return o, nil
}

func discover(issuer string, format sdjwt.Format, remote *Remote) (keySource, error) {
	switch {
	case strings.HasPrefix(issuer, "did:key:") || strings.HasPrefix(issuer, "did:jwk:"):
		key, err := did.PublicKey(issuer)
		if err != nil {
			return nil, fmt.Errorf("the DID is unusable: %w", err)
		}
		return fixedKeys{{Key: key}}, nil
	case strings.HasPrefix(issuer, didWebPrefix):
		return discoverDID(issuer, remote)
	case strings.HasPrefix(issuer, "did:"):
		return nil, errors.New("only did:key, did:jwk and did:web are resolved; give this issuer's keys in jwks")
	}
	return discoverMetadata(issuer, format, remote)
}

func (o *outside) Identity() *Identity { return &o.identity }
