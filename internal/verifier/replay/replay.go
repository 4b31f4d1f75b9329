// Package replay remembers key bindings, so that each is good once.
//
// A record is kept for the window in which some policy accepts its binding. A
// policy can be edited to a longer window, so a store also knows how far back its
// records may be gone, and refuses bindings from then.
package replay

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// MaxWindow is the longest maxAge and leeway of any policy, together.
const MaxWindow = time.Hour + 5*time.Minute

// A Use is a key binding that has passed every other check. Its signature is no
// part of it, since one signature can be written in several ways.
type Use struct {
	Namespace string // of the policy
	Audience  string
	Holder    string // names the key
	Nonce     string
	IssuedAt  time.Time
	// Window is how long after IssuedAt a policy with this namespace and audience
	// accepts the binding.
	Window time.Duration
	// Call, if set, names the call that the binding came with. A second use under the
	// same name is the same question asked again, and passes.
	Call string
}

// A Store records uses. It is safe for concurrent use.
type Store interface {
	// Spend returns nil for the first use alone. It refuses with Replayed or
	// Unavailable.
	Spend(context.Context, Use) error
}

// Why a [Store] refuses with Replayed.
var (
	ErrUsed      = sdjwt.Replayed.Errorf("the key binding's nonce was used before; make a new presentation")
	ErrForgotten = sdjwt.Replayed.Errorf("the key binding is older than the verifier's records; make a new presentation")
)

// An ID is a digest. It is part of the layout in Redis.
type ID [16]byte

// ID names the use's record.
func (u Use) ID() ID { return Digest(u.Namespace, u.Audience, u.Holder, u.Nonce) }

// Mark is kept in the record, and tells the call that made it from any other.
func (u Use) Mark() uint64 {
	if u.Call == "" {
		return rand.Uint64() // it is no secret, since nobody can ask under it
	}
	id := Digest(u.Call)
	return binary.BigEndian.Uint64(id[:])
}

// Seconds is the window rounded up, with one more for the fraction of IssuedAt.
func (u Use) Seconds() int64 { return int64((u.Window+time.Second-1)/time.Second) + 1 }

// MaxSeconds is the most that [Use.Seconds] can be.
const MaxSeconds = int64(MaxWindow/time.Second) + 1

// Digest tells lists of texts apart.
func Digest(parts ...string) ID {
	text := make([]byte, 0, 256)
	for _, part := range parts {
		text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(text)
	return ID(sum[:])
}
