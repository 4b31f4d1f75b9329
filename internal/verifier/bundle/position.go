package bundle

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// deliveryTime is allowed for a change that a verifier's cache has, to reach its bundles.
	deliveryTime = time.Second
	// sameEra is how much longer ago a replica may have been current, for its versions still to be
	// compared with a guard's. No restore of etcd, which sets versions back, is as quick.
	sameEra = 10 * time.Second
)

// A Revision names a state of a bundle. Each kind has a watch of its own, and a deletion leaves no
// version behind, so no single number could say which of two states is the later.
type Revision struct {
	// Objects is a digest of their names and UIDs, and Versions has the version of each.
	Objects  string   `json:"objects"`
	Versions []uint64 `json:"versions"`
}

// Revision is the same at every replica that has seen the same objects.
func (b Bundle) Revision() (r Revision) {
	digest := sha256.New()
	add := func(kind string, objects []*Meta) {
		slices.SortFunc(objects, func(a, b *Meta) int { return strings.Compare(a.Name.String(), b.Name.String()) })
		for _, m := range objects {
			fmt.Fprintln(digest, kind, m.Name, m.UID)
			r.Versions = append(r.Versions, m.Version)
		}
	}
	if b.Policy != nil {
		add("policy", []*Meta{&b.Policy.Meta})
	}
	add("key", metas(b.Keys))
	add("list", metas(b.Lists))
	r.Objects = fmt.Sprintf("%x", digest.Sum(nil)[:16])
	return r
}

func metas[T object](objects []T) []*Meta {
	all := make([]*Meta, len(objects))
	for i, o := range objects {
		all[i] = o.meta()
	}
	return all
}

func (r Revision) equal(other Revision) bool {
	return r.Objects == other.Objects && slices.Equal(r.Versions, other.Versions)
}

func (r Revision) includes(other Revision) bool {
	return r.Objects == other.Objects && slices.EqualFunc(r.Versions, other.Versions, func(own, theirs uint64) bool { return own >= theirs })
}

// A Position is how far a guard has got. It has spans of time and no dates, so clocks may differ.
type Position struct {
	Revision
	// Held is how long the guard has had this revision.
	Held time.Duration `json:"held"`
	// Age is how long ago a verifier last knew it to be current.
	Age time.Duration `json:"age"`
}

// ReachedBy reports whether a replica's bundle, which was current age ago, is no older than the
// guard's. If it was current after the guard got its own, then it is right whatever its versions say.
// That is how a guard follows a deletion that it has missed, and a restore. Nil is reached by all.
func (p *Position) ReachedBy(r Revision, age time.Duration) bool {
	return p == nil || r.equal(p.Revision) || age < p.Held-deliveryTime || r.includes(p.Revision) && age-sameEra <= p.Age
}

// String returns the text of a header, which is empty for nil.
func (p *Position) String() string {
	if p == nil {
		return ""
	}
	text, _ := json.Marshal(p) // it holds only numbers and text
	return string(text)
}

// ParsePosition reads what [Position.String] wrote.
func ParsePosition(text string) (p *Position, _ error) {
	if text != "" && (json.Unmarshal([]byte(text), &p) != nil || p == nil || p.Objects == "" || p.Held < 0 || p.Age < 0) {
		return nil, errors.New("it is not the position of a guard")
	}
	return p, nil
}
