// Package keyring holds the signing keys of one IssuerKey, and decides when they
// change. It does no I/O and reads no clock.
package keyring

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	// Entry holds the ring in its Secret.
	Entry = "keyring.json"
	// OwnerAnnotation says whose ring a Secret holds. It goes by name, so that
	// the Secret outlives its IssuerKey and comes back to a restored one.
	OwnerAnnotation = "sdjwt.dev/issuer-key"
)

// The stored layouts. A ring has the first one that can hold it, so that an earlier
// release reads all that it understands, and leaves the rest alone.
const (
	localLayout = 1
	// laterLayout adds Ring.ForPods and Key.Remote.
	laterLayout = 2
)

// A Ring is what a signing key's Secret stores.
type Ring struct {
	Version int          `json:"version"`
	Format  sdjwt.Format `json:"format"`
	// ForPods says that the keys sign for pods, and never for Secrets.
	ForPods bool `json:"forPods,omitempty"`
	// Issuer is the default iss, fixed when the first key was made.
	Issuer string `json:"issuer"`
	Keys   []*Key `json:"keys"`
	// Withdrawn are the thumbprints of keys that must never come back.
	Withdrawn []string `json:"withdrawn,omitempty"`
	// Rotated is the last rotation request that was acted on.
	Rotated string `json:"rotated,omitempty"`
}

// A Stage is where a key is in its life.
type Stage string

// The stages, in order.
const (
	Next    Stage = "Next"    // published, and waiting to sign
	Active  Stage = "Active"  // signs
	Retired Stage = "Retired" // published until its tokens have expired
)

// A Key is one key of a ring. Times are Unix seconds.
type Key struct {
	Stage        Stage           `json:"stage"`
	Public       sdjwt.PublicKey `json:"public"`
	Private      json.RawMessage `json:"private,omitempty"` // a JWK; erased at retirement
	Certificates [][]byte        `json:"certificates,omitempty"`
	Imported     bool            `json:"imported,omitempty"`
	Remote       *Remote         `json:"remote,omitempty"` // in place of Private
	// Since is when a next key was seen published, or an active one began to sign.
	Since int64 `json:"since,omitempty"`
	// Longest is the duration of the longest token that it may have signed. It is
	// stored before such a token is.
	Longest int64 `json:"longest,omitempty"`
	// KeepUntil is when the tokens from its past as an active key have expired.
	KeepUntil int64 `json:"keepUntil,omitempty"`

	signer *sdjwt.PrivateKey
}

// A Remote says where a key's private part is. Its name there is not stored, since a
// tenant who can write the ring could then choose it.
type Remote struct {
	Store   string `json:"store"`
	Version string `json:"version"`
	// Proof is the key's signature under the name of its IssuerKey.
	Proof []byte `json:"proof"`
}

// New returns a ring without keys.
func New(format sdjwt.Format, issuer string) *Ring {
	return &Ring{Format: format, Issuer: issuer}
}

func (r *Ring) layout() int {
	if r.ForPods || r.find(func(k *Key) bool { return k.Remote != nil }) != nil {
		return laterLayout
	}
	return localLayout
}

// Decode reads a stored ring, and checks each private key. No error quotes it.
func Decode(data []byte) (*Ring, error) {
	var head struct {
		Version int `json:"version"`
	}
	if json.Unmarshal(data, &head) == nil && head.Version > laterLayout {
		return nil, fmt.Errorf("its layout %d is from a later release", head.Version)
	}
	r := new(Ring)
	if json.Unmarshal(data, r) != nil || r.Issuer == "" || slices.Contains(r.Keys, nil) || r.Version != r.layout() {
		return nil, errors.New("it is not a keyring")
	}
	if len(r.Keys) == 0 && len(r.Withdrawn) == 0 {
		return nil, errors.New("it holds no key")
	}
	count := map[Stage]int{}
	for _, key := range r.Keys {
		count[key.Stage]++
		if err := key.load(); err != nil {
			return nil, err
		}
	}
	if count[Active] > 1 || count[Next] > 1 || count[Active] == 0 && len(r.Withdrawn) == 0 {
		return nil, errors.New("it does not have one active key")
	}
	return r, nil
}

func (k *Key) load() (err error) {
	if k.Stage == Retired && k.Public.Key != nil {
		return nil
	}
	damaged := errors.New("one of its keys is damaged")
	if k.Stage != Active && k.Stage != Next {
		return damaged
	}
	if k.Remote != nil {
		if k.Private != nil || !k.Imported || k.Remote.Store == "" || k.Remote.Version == "" || !jose.Fits(string(k.Public.Algorithm), k.Public.Key) {
			return damaged
		}
		return nil
	}
	if k.signer, err = sdjwt.ParsePrivateKey(k.Private); err != nil || !k.matchesSigner() {
		return damaged
	}
	k.signer.Certificates = k.Certificates
	return nil
}

func (k *Key) matchesSigner() bool {
	public := k.signer.Public()
	return jose.SameKey(public.Key, k.Public.Key) && public.ID == k.Public.ID && public.Algorithm == k.Public.Algorithm
}

// Encode returns the ring as it is stored.
func (r *Ring) Encode() ([]byte, error) {
	r.Version = r.layout()
	return json.Marshal(r)
}

// Same reports whether stored holds the ring that [Ring.Encode] gave as encoded. Tools
// that copy a Secret often add white space, which is nothing to fight over.
func Same(stored, encoded []byte) bool {
	if bytes.Equal(stored, encoded) {
		return true
	}
	ring, err := Decode(stored)
	if err == nil {
		stored, err = ring.Encode()
	}
	return err == nil && bytes.Equal(stored, encoded)
}

// Signer returns the private key of a next or an active key, or nil for a remote one.
func (k *Key) Signer() *sdjwt.PrivateKey { return k.signer }

// At returns the key at the stage Next or Active, or nil.
func (r *Ring) At(stage Stage) *Key { return r.find(func(k *Key) bool { return k.Stage == stage }) }

func (r *Ring) byID(id string) *Key { return r.find(func(k *Key) bool { return k.Public.ID == id }) }

func (r *Ring) find(match func(*Key) bool) *Key {
	if i := slices.IndexFunc(r.Keys, match); i >= 0 {
		return r.Keys[i]
	}
	return nil
}

// Knows reports whether the ring holds the key that has this id, or has withdrawn it.
func (r *Ring) Knows(id string) bool { return r.byID(id) != nil || Names(r.Withdrawn, id) }

// Precedes reports whether r is an earlier state of later, and lacks a key of it or a
// step that it has taken. A ring of other keys precedes none.
func (r *Ring) Precedes(later *Ring) bool {
	if active := r.At(Active); active != nil && !later.Knows(active.Public.ID) {
		return false
	}
	return slices.ContainsFunc(later.Keys, func(key *Key) bool {
		switch ours := r.byID(key.Public.ID); {
		case key.Stage == Retired:
			return false
		case ours == nil:
			return !r.Knows(key.Public.ID)
		case ours.Stage == key.Stage:
			return ours.Longest < key.Longest || ours.Since == 0 && key.Since != 0
		default:
			return ours.Stage == Next
		}
	})
}

// Published returns the keys that verifiers need at now.
func (r *Ring) Published(now time.Time) sdjwt.KeySet {
	var keys sdjwt.KeySet
	for _, key := range r.Keys {
		if !key.spent(now) {
			keys = append(keys, key.Public)
		}
	}
	return keys
}

func (k *Key) spent(now time.Time) bool { return k.Stage == Retired && now.Unix() >= k.KeepUntil }

// LongestLeft returns how long a token of this ring can still be valid.
func (r *Ring) LongestLeft(now time.Time) time.Duration {
	var seconds int64
	for _, key := range r.Keys {
		seconds = max(seconds, key.Longest, key.KeepUntil-now.Unix())
	}
	return time.Duration(seconds) * time.Second
}

// ImportedKey gives key its algorithm and an id that depends on nothing else, so
// that one key under two algorithms is two entries of a JWKS.
func ImportedKey(key *sdjwt.PrivateKey, alg sdjwt.Algorithm) (*sdjwt.PrivateKey, error) {
	usual, err := sdjwt.NewPrivateKey(key.Signer, "")
	if err != nil {
		return nil, err
	}
	imported, err := sdjwt.NewPrivateKey(key.Signer, cmp.Or(alg, key.Algorithm))
	if err == nil && imported.Algorithm != usual.Algorithm {
		imported.ID += "." + string(imported.Algorithm)
	}
	return imported, err
}

// thumbprint returns the part of a key id that names the key itself. The id may
// be a DID URL, as in the tokens of the format ebsi.
func thumbprint(id string) string {
	own, _, _ := strings.Cut(id[strings.LastIndexByte(id, '#')+1:], ".")
	return own
}

// Names reports whether one of ids names the key that has this id.
func Names(ids []string, id string) bool {
	return slices.ContainsFunc(ids, func(other string) bool { return thumbprint(other) == thumbprint(id) })
}
