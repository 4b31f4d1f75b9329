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
}

// A Store records uses. It is safe for concurrent use.
type Store interface {
	// Spend returns nil for the first use alone. It refuses with Replayed or
	// Unavailable.
	Spend(context.Context, Use) error
}

var (
	errUsed      = sdjwt.Replayed.Errorf("the key binding's nonce was used before; make a new presentation")
	errForgotten = sdjwt.Replayed.Errorf("the key binding is older than the verifier's records; make a new presentation")
)

type id [16]byte

func (u Use) id() id { return digest(u.Namespace, u.Audience, u.Holder, u.Nonce) }

// seconds is the window rounded up, with one more for the fraction of IssuedAt.
func (u Use) seconds() int64 { return int64((u.Window+time.Second-1)/time.Second) + 1 }

// longest is the most that [Use.seconds] can be.
const longest = int64(MaxWindow/time.Second) + 1

func digest(parts ...string) id {
	text := make([]byte, 0, 256)
	for _, part := range parts {
		text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(text)
	return id(sum[:])
}
