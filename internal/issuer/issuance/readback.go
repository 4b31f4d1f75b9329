package issuance

import (
	"crypto/sha256"
	"errors"
	"maps"
	"regexp"
	"slices"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/expr/claimpath"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var entryName = regexp.MustCompile(`^(credential(-[1-9][0-9]?)?|holder(-[1-9][0-9]?)?\.jwk|issuer\.jwks)$`)

// IsEntry reports whether [Request.Sign] may write an entry of this name. Any other in a
// credential's Secret is someone else's.
func IsEntry(name string) bool { return entryName.MatchString(name) }

// ChainDigest stands for a key's certificates. It is "" if there are none.
func ChainDigest(certificates [][]byte) string {
	if len(certificates) == 0 {
		return ""
	}
	sum := sha256.Sum256(slices.Concat(certificates...)) // DER marks its own ends
	return string(sum[:])
}

// ChainOf returns the [ChainDigest] of the x5c in a Secret's first token.
func ChainOf(entries map[string][]byte) string {
	text := string(entries[mount.CredentialFile(0)])
	token, err := sdjwt.Parse(text, sdjwt.GuessFormat(text))
	if err != nil {
		return ""
	}
	certificates, _ := token.Certificates() // a damaged token has none
	var chain [][]byte
	for _, certificate := range certificates {
		chain = append(chain, certificate.Raw)
	}
	return ChainDigest(chain)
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
