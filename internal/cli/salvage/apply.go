package salvage

import (
	"crypto"
	_ "crypto/sha256" // for hashes
	_ "crypto/sha3"
	_ "crypto/sha512"
	"maps"
	"slices"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// hashes are all tried, since _sd_alg may be absent, misplaced or misspelt.
var hashes = []crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512, crypto.SHA3_256, crypto.SHA3_384, crypto.SHA3_512}

// A placer puts each disclosure in one place at most, so that the result is no larger
// than the token.
type placer struct {
	byDigest map[string]int
	loose    map[int]any // by number
}

func apply(payload sdjwt.Claims, disclosures []string) (sdjwt.Part, []Disclosure) {
	p := placer{map[string]int{}, map[int]any{}}
	for i, text := range disclosures[:min(len(disclosures), sdjwt.MaxDisclosures)] {
		p.loose[i+1] = decode(text)
		for _, hash := range hashes {
			h := hash.New()
			h.Write([]byte(text))
			p.byDigest[jose.Encode(h.Sum(nil))] = i + 1
		}
	}
	root := p.part(payload, 0)
	var loose []Disclosure
	for _, number := range slices.Sorted(maps.Keys(p.loose)) {
		loose = append(loose, Disclosure{number, p.loose[number]})
	}
	return root, loose
}

// take returns the disclosure of a digest if it has this many elements, or nil.
func (p placer) take(digest any, elements int) []any {
	text, _ := digest.(string)
	number := p.byDigest[strings.TrimRight(text, "=")]
	disclosure, _ := p.loose[number].([]any)
	if len(disclosure) != elements {
		return nil
	}
	delete(p.loose, number)
	return disclosure
}

func (p placer) part(value any, depth int) sdjwt.Part {
	part := sdjwt.Part{Value: value}
	if depth >= sdjwt.MaxDepth {
		return part
	}
	add := func(name string, value any, disclosed bool) {
		child := p.part(value, depth+1)
		child.Name, child.Disclosed = name, disclosed
		part.Parts = append(part.Parts, child)
	}
	switch value := value.(type) {
	case sdjwt.Claims:
		digests, hasDigests := value["_sd"].([]any)
		if hasDigests {
			delete(value, "_sd")
		}
		for _, name := range slices.Sorted(maps.Keys(value)) {
			add(name, value[name], false)
		}
		for _, digest := range digests {
			if disclosure := p.take(digest, 3); disclosure != nil {
				name, _ := disclosure[1].(string)
				add(name, disclosure[2], true)
			} else {
				part.Withheld++
			}
		}
		slices.SortStableFunc(part.Parts, func(a, b sdjwt.Part) int { return strings.Compare(a.Name, b.Name) })
	case []any:
		for _, element := range value {
			object, _ := element.(sdjwt.Claims)
			if digest, hidden := object["..."]; !hidden || len(object) > 1 {
				add("", element, false)
			} else if disclosure := p.take(digest, 2); disclosure != nil {
				add("", disclosure[1], true)
			} else {
				part.Withheld++
			}
		}
	}
	return part
}
