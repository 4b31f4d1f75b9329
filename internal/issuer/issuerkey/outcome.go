package issuerkey

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An Outcome is how a look at an IssuerKey has left its ring, and what follows from that.
type Outcome struct {
	*Plan
	State *State
	// Changes are the steps that the ring has taken.
	Changes []keyring.Change

	ring     *keyring.Ring // nil if there is none to use
	encoded  []byte        // its last stored form
	unstored error         // why its due steps could not be stored
	signer   activeSigner
}

// state describes the key to its dependants. Without a ring, the keys that are published
// stay so, unless they are withdrawn.
func (o *Outcome) state() *State {
	s := &State{
		UID: o.Key.UID, Generation: o.Key.Generation, Settings: o.spec.settings, Grants: o.spec.grants, MissesTenants: o.spec.missesTenants,
		Signer: o.signer.key, Obstacle: o.obstacle(), RotationObstacle: o.rotationObstacle(), memory: o.memory,
	}
	if o.ring == nil {
		s.Settings.Name, s.LongestLeft = cmp.Or(o.Key.Spec.Issuer, o.Key.Status.Issuer), o.wanted.MaxDuration
		s.Settings.Holders = cmp.Or(o.Key.Status.Holders, s.Settings.Holders)
		s.Published = slices.DeleteFunc(slices.Clone(o.wanted.Listed), func(key sdjwt.PublicKey) bool { return keyring.Names(o.wanted.Withdraw, key.ID) })
		return s
	}
	s.Settings.Name, s.Settings.Holders = cmp.Or(o.Key.Spec.Issuer, o.ring.Issuer), holdersOf(o.ring)
	s.Published, s.LongestLeft = o.ring.Published(o.Now), o.ring.LongestLeft(o.Now)
	s.memory = memory{ring: o.encoded, secretName: SecretName(o.Key).Name, reverts: o.opened.reverts}
	if active := activeKey(o.ring); active != nil {
		s.ActiveAt, s.MayLast = time.Unix(active.Since, 0), time.Duration(active.Longest)*time.Second
		s.memory.signing, s.memory.signed = active.Public.ID, s.MayLast
		if active.Remote != nil && s.Signer != nil {
			s.Store = active.Remote.Store
		}
	}
	return s
}

// BackedBy returns as much of the state as the stored status backs, after a write of that has failed
// with this fault. A key signs only what verifiers accept, and for as long as is on record.
func (o *Outcome) BackedBy(stored *v1alpha1.IssuerKeyStatus, fault *issuer.Fault) *State {
	s := *o.State
	if s.Signer == nil {
		return &s
	}
	if o.unstored != nil && (stored.LongestDuration == nil || stored.LongestDuration.Duration < s.MayLast) {
		s.MayLast = min(s.MayLast, o.wanted.Signed)
		s.memory.signed = s.MayLast
	}
	if !hasKey(listedKeys(stored.JWKS), s.Signer.ID) {
		s.Signer, s.Obstacle = nil, fault
	}
	return &s
}

// Retry returns the error of a write that is worth trying again, or nil.
func (o *Outcome) Retry() error {
	if errors.Is(o.unstored, errImmutable) {
		return nil
	}
	return o.unstored
}

// Queries are what to go on asking of key stores.
func (o *Outcome) Queries() []keystore.Query { return []keystore.Query{o.source.query, o.signer.query} }

// obstacle is why the key signs no credential, or nil. A key store that it is only moving
// to is none.
func (o *Outcome) obstacle() *issuer.Fault {
	active := activeKey(o.ring)
	var fromSource, unwritten *issuer.Fault
	if o.Key.Spec.Import != nil || active == nil {
		fromSource = o.sourceFault()
	}
	if active == nil {
		unwritten = o.writeFault(v1alpha1.ReasonWriteFailed)
	}
	fault := cmp.Or(o.opened.fault, fromSource, unwritten, o.spec.fault, o.signer.fault, o.chainFault())
	if fault == nil && o.signer.key == nil {
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "No key is active; ask for a rotation: %s", rotateHint(o.Key))
	}
	if fault != nil && (fault == o.signer.fault || fault.Reason == v1alpha1.ReasonCertificateNotValid) && o.successorAt().After(o.Now) {
		return issuer.Faultf(fault.Reason, "%s. The next key signs at %s", fault.Message, o.successorAt().UTC().Format(time.RFC3339))
	}
	return fault
}

// successorAt is when a staged key takes over, or zero.
func (o *Outcome) successorAt() time.Time {
	if o.ring == nil || o.ring.At(keyring.Next) == nil || o.wanted.Imports && o.wanted.Imported == nil {
		return time.Time{}
	}
	return o.ring.NextRotation(o.wanted)
}

func (o *Outcome) sourceFault() *issuer.Fault {
	if o.source.key != nil && keyring.Names(o.withdrawn(), o.source.key.ID) {
		return o.withdrawnSource()
	}
	return o.source.fault
}

func (f *Facts) withdrawnSource() *issuer.Fault {
	if f.Key.Spec.KeyStore != "" {
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.keyStore: the key %s has been withdrawn; give it a new version, or move its alias", f.source.remoteName)
	}
	return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.import: the imported key has been withdrawn; put a new key in its Secret")
}

// chainFault covers an active key whose successor already stands in the imported Secret.
func (o *Outcome) chainFault() *issuer.Fault {
	if o.signer.key == nil {
		return nil
	}
	if _, err := checkValidity(o.signer.key.Certificates, o.Now); err != nil {
		return issuer.Faultf(v1alpha1.ReasonCertificateNotValid, "In the chain of the active key, %v; to replace that key sooner, lower spec.rotation.publishAhead", err)
	}
	return nil
}

func (o *Outcome) writeFault(reason string) *issuer.Fault {
	switch {
	case errors.Is(o.unstored, errImmutable):
		return o.immutableFault(reason)
	case o.unstored != nil:
		return issuer.Faultf(reason, "%v; this is retried", o.unstored)
	}
	return nil
}

func (f *Facts) immutableFault(reason string) *issuer.Fault {
	name := SecretName(f.Key)
	return issuer.Faultf(reason, "Secret %s is immutable, so it can take no new key. Save it, and replace it with a copy that lacks the field immutable", name.Name)
}

// rotationObstacle is why the active key cannot be replaced, or nil.
func (o *Outcome) rotationObstacle() *issuer.Fault {
	switch {
	case o.ring == nil || o.signer.remade || o.signer.unconfirmed:
		return o.obstacle()
	case isImmutable(o.Secret):
		return o.immutableFault(v1alpha1.ReasonRotationBlocked)
	case o.opened.contested(o.Now):
		return issuer.Faultf(v1alpha1.ReasonContested, "Something has put an earlier state back into Secret %s, and the operator writes its keys again. "+
			"Look for a sync tool or a restore, and make that leave the Secret alone", o.Secret.Name)
	case o.wanted.Imports && !o.imports():
		return issuer.Faultf(v1alpha1.ReasonRotationBlocked, "The spec no longer says where the keys come from. Set spec.keyStore again, "+
			"or move to a private key in a Secret by asking for a rotation: %s", rotateHint(o.Key))
	case o.ring.Crowded(o.wanted, o.Now):
		return issuer.Faultf(v1alpha1.ReasonRotationBlocked, "%d keys are published, so only the schedule starts a rotation until some have gone. "+
			"Look for a tool that keeps changing spec.algorithm or %s", keyring.MaxPublished, v1alpha1.AnnotationRotate)
	}
	return cmp.Or(o.writeFault(v1alpha1.ReasonRotationBlocked), o.sourceFault())
}

// withdrawn lists the keys of this IssuerKey that have ever been withdrawn.
func (o *Outcome) withdrawn() []string {
	ids := slices.Clone(o.Key.Status.WithdrawnKeys)
	add := func(id string) {
		if !keyring.Names(ids, id) {
			ids = append(ids, id)
		}
	}
	known := slices.Clone(o.wanted.Listed)
	if o.source.key != nil {
		known = append(known, o.source.key.Public())
	}
	for _, key := range known {
		if keyring.Names(o.spec.withdraw, key.ID) {
			add(key.ID)
		}
	}
	if o.ring != nil {
		for _, id := range o.ring.Withdrawn {
			add(id)
		}
	}
	return ids
}

// readyMessage also speaks of requests that do nothing, which would otherwise pass for done.
func (o *Outcome) readyMessage() string {
	s := o.State
	if s.Obstacle != nil {
		return ""
	}
	message := "Key " + s.Signer.ID + " signs"
	note := func(format string, args ...any) { message += ". " + fmt.Sprintf(format, args...) }
	if next := o.ring.At(keyring.Next); next != nil {
		note("Key %s is published and signs next", next.Public.ID)
		if len(s.Signer.Certificates) > 0 && len(next.Certificates) == 0 {
			note("It has no certificate, so verifiers that trust this issuer by its CA will refuse its tokens")
		}
	}
	if o.Key.Spec.Import != nil && o.spec.rotate != "" {
		note("An imported key rotates only when its Secret changes")
	}
	if o.Key.Spec.KeyStore != "" && o.spec.rotate != "" {
		note("A remote key rotates only when it changes in its key store")
	}
	if s.Settings.Holders != o.spec.settings.Holders {
		note("It signs for pods as before, although spec.holders no longer says so; set that to Pods again")
	}
	withdrawn := o.withdrawn()
	for n, id := range o.spec.withdraw {
		if !keyring.Names(withdrawn, id) {
			note("Entry %d of %s names no key of this IssuerKey; check it against status.jwks", n+1, v1alpha1.AnnotationRevokeKeys)
		}
	}
	if s.RotationObstacle != nil {
		note("Rotation is blocked: %s", s.RotationObstacle.Message)
	}
	return message
}

// WakeAt is when time alone changes the outcome. It is never zero, because only a key
// with an alarm is looked at when the clock is set back.
func (o *Outcome) WakeAt() time.Time {
	times := []time.Time{o.Now.Add(time.Hour), o.source.changesAt, o.Now.Add(reverts.Wait(o.opened.reverts, o.Now))}
	if o.ring != nil {
		times = append(times, o.ring.Steps(o.wanted)...)
	}
	if o.signer.key != nil {
		changesAt, _ := checkValidity(o.signer.key.Certificates, o.Now) // chainFault reports the error
		times = append(times, changesAt)
	}
	return firstAfter(o.Now, times...)
}
