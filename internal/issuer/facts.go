package issuer

import (
	"time"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// Facts are all that is known about one SDCredential. A token's status depends only on
// those that are stored, and never on Pace.
type Facts struct {
	Name     types.NamespacedName
	Presence Presence
	// Credential is the object, if it is Present or Deleting.
	Credential *v1alpha1.SDCredential
	Namespace  grant.Namespace

	// Tokens are the records of all that was signed for this name.
	Tokens []ledger.Token
	// Grants are those of the tokens' keys. A key that is gone, or whose grants do not
	// compile, has no entry.
	Grants map[types.NamespacedName]*grant.Set

	Key     Key
	Desired Desired
	Secret  Secret
	Pace    Pace
	// Skew is how far the API server's clock is ahead of the one that Decide is given.
	Skew time.Duration
	// Endpoint is read only for the binding Pod.
	Endpoint Endpoint
	// Failure is why the last step, or a read, has failed.
	Failure *Fault
}

// A Presence says whether an SDCredential exists.
type Presence int

// The presences.
const (
	// Unseen: its namespace cannot be read, so it may exist or not.
	Unseen Presence = iota
	// Absent: it was deleted, or is yet to come back from a backup.
	Absent
	// Deleting: it has a deletion timestamp.
	Deleting
	Present
)

// A Key is the IssuerKey that the spec names.
type Key struct {
	Name types.NamespacedName
	// Unmanaged says that another install manages it, or that it has yet to be read.
	Unmanaged bool
	// Unwatched says that this install cannot see it, though another may. Unreadable says
	// that it should, and lacks the rights.
	Unwatched, Unreadable bool
	// Fault is why it cannot sign. Without one, ID is the key that signs, and Chain the
	// digest of its certificates.
	Fault     *Fault
	ID, Chain string
	HasStatus bool
}

// An Ownership says whose a Secret is.
type Ownership int

// The kinds of ownership.
const (
	Unread      Ownership = iota // reading it failed
	Missing                      // there is none
	Owned                        // this object's
	Predecessor                  // an earlier object's of the same name
	Ownerless                    // made for this name, and restored or rewritten without an owner
	Foreign                      // never to be touched
)

// A Secret is what lies under the name that the spec gives.
type Secret struct {
	Name      string
	Ownership Ownership
	// Version is its resourceVersion, which a write must still find.
	Version string
	// Fault is why the name is not this object's to use.
	Fault *Fault

	// MetadataOutdated says that its labels, annotations or owner are not what they should be.
	MetadataOutdated bool

	// Receipt is set if it is genuine, and was made for this name.
	Receipt *receipt.Receipt
	// Digest stands for the operator's entries, and Chain for their token's x5c.
	Digest receipt.Digest
	Chain  string
	// ChainEnd is when the first of those certificates expires, or zero.
	ChainEnd time.Time
	// Terms are those of a grant that allows what its tokens say. They are looked up
	// only for [Facts.InDoubt].
	Terms *grant.Terms
	// Refused says that they were read, and no grant allows what they say.
	Refused bool

	// FormerGone says that the Secret of an earlier spec.secretName has been deleted.
	FormerGone bool
}

// Pace is what one process remembers in order to go slowly. Losing it only lets an
// issuance or a write come sooner.
type Pace struct {
	// Turn is when the object may move to a new key or certificate; zero until it asks.
	Turn    time.Time
	Repairs backoff.Streak
	// ToldUnwatched says that it has written, for this generation, that the key is not watched.
	ToldUnwatched bool
	// PodsAccountedFor says that it has found the records of the pods' tokens, or had pods fetch anew.
	PodsAccountedFor bool
}

// Contended reports whether the name is another's. No watch need show when that ends.
func (s *Secret) Contended() bool { return s.Fault != nil }

// intact reports whether the Secret holds what the receipt vouches for.
func (s *Secret) intact() bool { return s.Receipt != nil && s.Receipt.Data == s.Digest.Stamp(nil) }

// holds reports whether a record is that of the Secret's tokens.
func (s *Secret) holds(t *ledger.Token) bool {
	return s.Receipt != nil && s.Receipt.Entry() != nil && t.Is(s.Receipt.Key(), *s.Receipt.Entry())
}

// matchesSpec reports whether the Secret's tokens say just what the spec asks for.
func (f *Facts) matchesSpec() bool {
	s := &f.Secret
	return s.intact() && f.Desired.Request != nil && s.Receipt.Key() == f.Key.Name && s.Receipt.Inputs == s.Digest.Stamp(f.Desired.Inputs)
}

// content returns the name of what the Secret's tokens say, or "".
func (s *Secret) content() string {
	switch {
	case !s.intact():
		return ""
	case s.Receipt.Pods != nil:
		return s.Receipt.Pods.Content
	case s.Receipt.Entry() != nil:
		return s.Receipt.Entry().Content
	}
	return ""
}

func (f *Facts) renewRequest() string { return f.Credential.Annotations[v1alpha1.AnnotationRenew] }
