// Package receipt is the controller's signed note on a credential's Secret.
//
// A tenant can write its Secret, but cannot forge the note. So the note proves
// that the Secret is whole, what it was made from, and which status entries it holds.
package receipt

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Annotation holds the receipt.
const Annotation = "sdjwt.dev/receipt"

// version is the stored layout.
const version = "v1"

// context starts what is signed. No JWS has a space in its signing input, so the
// signature cannot pass for a token's.
const context = "sdjwt.dev receipt "

// A Receipt describes one issuance. Times are Unix seconds.
type Receipt struct {
	Owner     string    `json:"owner"` // <namespace>/<name> of the SDCredential
	UID       types.UID `json:"uid"`
	IssuerKey string    `json:"issuerKey"` // <namespace>/<name>
	KeyID     string    `json:"kid"`
	Revision  int64     `json:"revision"`
	IssuedAt  int64     `json:"iat"`
	ExpiresAt int64     `json:"exp"`

	// Data, Inputs and Renew are stamps of the Secret's data, of what was signed,
	// and of the last request to renew.
	Data   string `json:"data"`
	Inputs string `json:"inputs"`
	Renew  string `json:"renew"`
	// Epoch stands for the last request to revoke earlier tokens, if there was one.
	Epoch string `json:"epoch,omitempty"`

	// Entries ends with the status entry of these tokens. Any before it are the owner's
	// too, from a list whose records have the first layout and may lack them.
	Entries []ledger.Entry `json:"entries,omitempty"`
	// UnlistedUntil is when the owner's last earlier token with no status entry expires.
	UnlistedUntil int64 `json:"unlistedUntil,omitempty"`
	// Pods is set if the Secret only tells pods where to fetch. It then has no times or entries.
	Pods *Pods `json:"pods,omitempty"`
}

// Pods describes the tokens that pods fetch under one revision.
type Pods struct {
	// Content is that of their status entries.
	Content string `json:"content"`
	// Endpoint and Chain are stamps of the endpoint's URL and authorities, and of the key's
	// certificates.
	Endpoint string `json:"endpoint"`
	Chain    string `json:"chain"`
	// Unlisted is how many seconds they last if they get no status entry, and else 0.
	Unlisted int64 `json:"unlisted,omitempty"`
}

// A Digest stands for a Secret's data. It salts stamps, so it is as secret as the
// data.
type Digest []byte

// DigestOf returns the digest of a Secret's data.
func DigestOf(data map[string][]byte) Digest {
	hash := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(data)) {
		for _, part := range [][]byte{[]byte(name), data[name]} {
			hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
			hash.Write(part)
		}
	}
	return hash.Sum(nil)
}

// Stamp returns a short proof of value that only the data's readers can check.
func (d Digest) Stamp(value []byte) string {
	mac := hmac.New(sha256.New, d)
	mac.Write(value)
	return jose.Encode(mac.Sum(nil)[:18])
}

// Sign returns the annotation's value.
func (r *Receipt) Sign(key *sdjwt.PrivateKey) (string, error) {
	body, err := json.Marshal(r)
	if err != nil {
		return "", err
	}
	signed := version + "." + jose.Encode(body)
	signature, err := jose.Sign(string(key.Algorithm), key.Signer, []byte(context+signed))
	return signed + "." + jose.Encode(signature), err
}

var errUnreadable = errors.New("it is not a receipt that this release can read")

// Peek reads a receipt without checking it.
func Peek(text string) (*Receipt, error) {
	parts := strings.SplitN(text, ".", 3)
	if len(parts) != 3 || parts[0] != version {
		return nil, errUnreadable
	}
	r := new(Receipt)
	if body, err := jose.Decode(parts[1]); err != nil || json.Unmarshal(body, r) != nil {
		return nil, errUnreadable
	}
	return r, nil
}

// Open reads a receipt, and checks it with the keys of the IssuerKey that it names.
func Open(text string, keysOf func(types.NamespacedName) sdjwt.KeySet) (*Receipt, error) {
	r, err := Peek(text)
	if err != nil {
		return nil, err
	}
	dot := strings.LastIndexByte(text, '.')
	signature, err := jose.Decode(text[dot+1:])
	if err != nil {
		return nil, errUnreadable
	}
	for _, key := range keysOf(r.Key()) {
		if key.ID == r.KeyID && jose.Verify(string(key.Algorithm), key.Key, []byte(context+text[:dot]), signature) == nil {
			return r, nil
		}
	}
	return nil, errors.New("no published key of its IssuerKey signed it")
}

// Key names the IssuerKey that signed.
func (r *Receipt) Key() types.NamespacedName { return split(r.IssuerKey) }

// Holder names the SDCredential.
func (r *Receipt) Holder() ledger.Owner {
	return ledger.Owner{NamespacedName: split(r.Owner), UID: r.UID}
}

func split(text string) types.NamespacedName {
	namespace, name, _ := strings.Cut(text, "/")
	return types.NamespacedName{Namespace: namespace, Name: name}
}

// Entry returns the status entry of these tokens, or nil.
func (r *Receipt) Entry() *ledger.Entry {
	if len(r.Entries) == 0 {
		return nil
	}
	return &r.Entries[len(r.Entries)-1]
}
