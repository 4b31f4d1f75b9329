package issuance

import (
	"crypto/sha256"
	"errors"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var entryName = regexp.MustCompile(`^(credential(-[1-9][0-9]?)?|holder(-[1-9][0-9]?)?\.jwk|issuer\.jwks)$`)

// OwnEntries returns those of a credential's Secret that the operator may have written. Any
// other is someone else's, as ca.crt is unless the Secret is one for pods.
func OwnEntries(data map[string][]byte) map[string][]byte {
	own := map[string][]byte{}
	_, forPods := data[mount.IssuerURLFile]
	for name, value := range data {
		if entryName.MatchString(name) || forPods && (name == mount.IssuerURLFile || name == mount.CAFile || name == mount.RevisionFile) {
			own[name] = value
		}
	}
	return own
}

// ChainDigest stands for a key's certificates. It is "" if there are none.
func ChainDigest(certificates [][]byte) string {
	if len(certificates) == 0 {
		return ""
	}
	sum := sha256.Sum256(slices.Concat(certificates...)) // DER marks its own ends
	return string(sum[:])
}

// ChainOf returns the [ChainDigest] of the x5c in a Secret's first token, and when the first of
// its certificates expires. Both are zero if it has none.
func ChainOf(entries map[string][]byte) (digest string, end time.Time) {
	text := string(entries[mount.CredentialFile(0)])
	token, err := sdjwt.Parse(text, sdjwt.GuessFormat(text))
	if err != nil {
		return "", end
	}
	certificates, _ := token.Certificates() // a damaged token has none
	var chain [][]byte
	for _, certificate := range certificates {
		chain = append(chain, certificate.Raw)
		if end.IsZero() || certificate.NotAfter.Before(end) {
			end = certificate.NotAfter
		}
	}
	return ChainDigest(chain), end
}

// ReadBack returns the Claims and Hidden of the request that a Secret's entries were
// signed from. It fails for the W3C formats, which do not keep the claims' shape.
func ReadBack(entries map[string][]byte, format sdjwt.Format) (_ sdjwt.Claims, hidden []string, _ error) {
	if format == sdjwt.FormatW3C || format == sdjwt.FormatEBSI {
		return nil, nil, errors.New("the format rearranges its claims")
	}
	token, err := sdjwt.Parse(string(entries[mount.CredentialFile(0)]), format)
	if err != nil {
		return nil, nil, err
	}
	outline, err := token.Outline()
	if err != nil {
		return nil, nil, err
	}
	var walk func(*claimpath.Node, sdjwt.Part)
	walk = func(node *claimpath.Node, part sdjwt.Part) {
		if part.Disclosed {
			hidden = append(hidden, node.String())
		}
		for i, child := range node.Children {
			walk(child, part.Parts[i])
		}
	}
	walk(claimpath.NewTree(outline.Payload.Value), outline.Payload)

	claims := maps.Clone(outline.Payload.Value.(sdjwt.Claims))
	for _, name := range slices.Concat(operatorClaims, formatClaims[format]) {
		delete(claims, name)
	}
	return claims, hidden, nil
}
