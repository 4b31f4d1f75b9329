package controllers

import (
	"fmt"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A keyState is an IssuerKey as its reconciler last left it. Credentials and lists
// read this rather than a cache, which could offer a key that is already retired.
// It is never changed, only replaced.
type keyState struct {
	uid        types.UID
	generation int64
	settings   issuance.Issuer
	grants     *grant.Set // nil if they do not compile
	published  sdjwt.KeySet
	// missesTenants says that the grants serve a namespace which is not watched.
	missesTenants bool
	// signer is the active key, once it is stored and published, and while it can sign.
	signer   *sdjwt.PrivateKey
	activeAt time.Time
	// store is the key store that signer signs in, or "".
	store string
	// mayLast is the longest token that signer may sign without a write to its
	// ring, and longestLeft how long any token of the ring can still be valid.
	mayLast, longestLeft time.Duration
	// obstacle is why it signs no credential, or nil.
	obstacle *issuer.Fault
	// rotationObstacle is why its key cannot be replaced, or nil.
	rotationObstacle *issuer.Fault

	memory keyMemory
}

// summary changes when dependants need a new look.
func (i *keyState) summary() string {
	if i == nil {
		return ""
	}
	text := fmt.Sprint(i.uid, i.generation, i.settings)
	if i.signer != nil {
		text += fmt.Sprintf(" %s %x", i.signer.ID, i.signer.Certificates)
	}
	if i.obstacle != nil {
		text += " " + i.obstacle.Reason // dependants do not quote the message
	}
	for _, key := range i.published {
		text += " " + key.ID
	}
	return text
}

type issuers struct{ byName sync.Map }

// get returns nil for an IssuerKey that is absent or not reconciled yet.
func (s *issuers) get(name types.NamespacedName) *keyState {
	value, _ := s.byName.Load(name)
	i, _ := value.(*keyState)
	return i
}

func (s *issuers) set(name types.NamespacedName, i *keyState) {
	if i == nil {
		s.byName.Delete(name)
	} else {
		s.byName.Store(name, i)
	}
}

func (s *issuers) each(visit func(types.NamespacedName, *keyState)) {
	for name, i := range s.byName.Range {
		visit(name.(types.NamespacedName), i.(*keyState))
	}
}

func (s *issuers) keysOf(name types.NamespacedName) sdjwt.KeySet {
	if i := s.get(name); i != nil {
		return i.published
	}
	return nil
}
