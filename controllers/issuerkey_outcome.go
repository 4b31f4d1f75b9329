package controllers

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A keyOutcome is how a look at an IssuerKey has left its ring. Its methods say what
// follows from that, and do no I/O.
type keyOutcome struct {
	*keyFacts
	opened openedRing
	wanted keyring.Wanted

	ring     *keyring.Ring // nil if there is none to use
	encoded  []byte        // its last stored form
	unstored error         // why its due steps could not be stored
	signer   activeSigner
}

// state describes the key to its dependants. Without a ring, the keys that are published
// stay so, unless they are withdrawn.
func (o *keyOutcome) state() *keyState {
	i := &keyState{
		uid: o.key.UID, generation: o.key.Generation, settings: o.spec.settings, grants: o.spec.grants,
		missesTenants: o.spec.missesTenants, signer: o.signer.key, obstacle: o.obstacle(), memory: o.memory,
	}
	i.rotationObstacle = o.rotationObstacle()
	if o.ring == nil {
		i.settings.Name, i.longestLeft = cmp.Or(o.key.Spec.Issuer, o.key.Status.Issuer), o.wanted.MaxDuration
		i.published = slices.DeleteFunc(slices.Clone(o.wanted.Listed), func(key sdjwt.PublicKey) bool { return keyring.Names(o.wanted.Withdraw, key.ID) })
		return i
	}
	i.settings.Name, i.longestLeft = cmp.Or(o.key.Spec.Issuer, o.ring.Issuer), o.ring.LongestLeft(o.now)
	i.published, i.memory = o.ring.Published(o.now), keyMemory{ring: o.encoded, secretName: ringSecretOf(o.key).Name, revertedAt: o.opened.revertedAt}
	if active := activeKey(o.ring); active != nil {
		i.activeAt, i.mayLast = time.Unix(active.Since, 0), time.Duration(active.Longest)*time.Second
		i.memory.signing, i.memory.signed = active.Public.ID, i.mayLast
		if active.Remote != nil && i.signer != nil {
			i.store = active.Remote.Store
		}
	}
	return i
}

// limitTo takes from an issuer what the stored status does not back, after a write of it
// has failed with err. A key signs only what verifiers accept, and for as long as is on record.
func (o *keyOutcome) limitTo(i keyState, stored *v1alpha1.IssuerKeyStatus, err error) *keyState {
	if i.signer == nil {
		return &i
	}
	if o.unstored != nil && (stored.LongestDuration == nil || stored.LongestDuration.Duration < i.mayLast) {
		i.mayLast = min(i.mayLast, o.wanted.Signed)
		i.memory.signed = i.mayLast
	}
	if !hasKey(listedKeys(stored.JWKS), i.signer.ID) {
		i.signer = nil
		i.obstacle, _ = triage(err)
	}
	return &i
}

// obstacle is why the key signs no credential, or nil. A key store that it is only moving
// to is none.
func (o *keyOutcome) obstacle() *issuer.Fault {
	active := activeKey(o.ring)
	var fromSource, unwritten *issuer.Fault
	if o.key.Spec.Import != nil || active == nil {
		fromSource = o.sourceFault()
	}
	if active == nil {
		unwritten = o.writeFault(v1alpha1.ReasonWriteFailed)
	}
	fault := cmp.Or(o.opened.fault, fromSource, unwritten, o.spec.fault, o.signer.fault, o.chainFault())
	if fault == nil && o.signer.key == nil {
		return issuer.Faultf(v1alpha1.ReasonKeyLost, "No key is active; ask for a rotation: %s", rotateHint(o.key))
	}
	if fault != nil && (fault == o.signer.fault || fault.Reason == v1alpha1.ReasonCertificateNotValid) && o.successorAt().After(o.now) {
		return issuer.Faultf(fault.Reason, "%s. The next key signs at %s", fault.Message, o.successorAt().UTC().Format(time.RFC3339))
	}
	return fault
}

// successorAt is when a staged key takes over, or zero.
func (o *keyOutcome) successorAt() time.Time {
	if o.ring == nil || o.ring.At(keyring.Next) == nil || o.wanted.Imports && o.wanted.Imported == nil {
		return time.Time{}
	}
	return o.ring.NextRotation(o.wanted)
}

func (o *keyOutcome) sourceFault() *issuer.Fault {
	if o.source.key != nil && keyring.Names(o.withdrawn(), o.source.key.ID) {
		return o.withdrawnSource()
	}
	return o.source.fault
}

func (f *keyFacts) withdrawnSource() *issuer.Fault {
	if f.key.Spec.KeyStore != "" {
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.keyStore: the key %s has been withdrawn; give it a new version, or move its alias", f.source.remoteName)
	}
	return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "spec.import: the imported key has been withdrawn; put a new key in its Secret")
}

// chainFault covers an active key whose successor already stands in the imported Secret.
func (o *keyOutcome) chainFault() *issuer.Fault {
	if o.signer.key == nil {
		return nil
	}
	if _, err := checkValidity(o.signer.key.Certificates, o.now); err != nil {
		return issuer.Faultf(v1alpha1.ReasonCertificateNotValid, "In the chain of the active key, %v; to replace that key sooner, lower spec.rotation.publishAhead", err)
	}
	return nil
}

func (o *keyOutcome) writeFault(reason string) *issuer.Fault {
	switch {
	case errors.Is(o.unstored, errImmutable):
		return o.immutableFault(reason)
	case o.unstored != nil:
		return issuer.Faultf(reason, "%v; this is retried", o.unstored)
	}
	return nil
}

func (f *keyFacts) immutableFault(reason string) *issuer.Fault {
	name := ringSecretOf(f.key)
	return issuer.Faultf(reason, "Secret %s is immutable, so it can take no new key. Save it, and replace it with a copy that lacks the field immutable", name.Name)
}

// rotationObstacle is why the active key cannot be replaced, or nil.
func (o *keyOutcome) rotationObstacle() *issuer.Fault {
	switch {
	case o.ring == nil || o.signer.remade || o.signer.unconfirmed:
		return o.obstacle()
	case isImmutable(o.secret):
		return o.immutableFault(v1alpha1.ReasonRotationBlocked)
	case o.opened.contested(o.now):
		return issuer.Faultf(v1alpha1.ReasonContested, "Something has put an earlier state back into Secret %s, and the operator writes its keys again. "+
			"Look for a sync tool or a restore, and make that leave the Secret alone", o.secret.Name)
	case o.ring.Crowded(o.wanted, o.now):
		return issuer.Faultf(v1alpha1.ReasonRotationBlocked, "%d keys are published, so only the schedule starts a rotation until some have gone. "+
			"Look for a tool that keeps changing spec.algorithm or %s", keyring.MaxPublished, v1alpha1.AnnotationRotate)
	}
	return cmp.Or(o.writeFault(v1alpha1.ReasonRotationBlocked), o.sourceFault())
}

// withdrawn lists the keys of this IssuerKey that have ever been withdrawn.
func (o *keyOutcome) withdrawn() []string {
	ids := slices.Clone(o.key.Status.WithdrawnKeys)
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
func (o *keyOutcome) readyMessage(i *keyState) string {
	if i.obstacle != nil {
		return ""
	}
	message := "Key " + i.signer.ID + " signs"
	note := func(format string, args ...any) { message += ". " + fmt.Sprintf(format, args...) }
	if next := o.ring.At(keyring.Next); next != nil {
		note("Key %s is published and signs next", next.Public.ID)
		if len(i.signer.Certificates) > 0 && len(next.Certificates) == 0 {
			note("It has no certificate, so verifiers that trust this issuer by its CA will refuse its tokens")
		}
	}
	if o.key.Spec.Import != nil && o.spec.rotate != "" {
		note("An imported key rotates only when its Secret changes")
	}
	if o.key.Spec.KeyStore != "" && o.spec.rotate != "" {
		note("A remote key rotates only when it changes in its key store")
	}
	withdrawn := o.withdrawn()
	for n, id := range o.spec.withdraw {
		if !keyring.Names(withdrawn, id) {
			note("Entry %d of %s names no key of this IssuerKey; check it against status.jwks", n+1, v1alpha1.AnnotationRevokeKeys)
		}
	}
	if i.rotationObstacle != nil {
		note("Rotation is blocked: %s", i.rotationObstacle.Message)
	}
	return message
}

// wakeAt is when time alone changes the outcome. It is never zero, because only a key
// with an alarm is looked at when the clock is set back.
func (o *keyOutcome) wakeAt() time.Time {
	times := []time.Time{o.now.Add(time.Hour), o.source.changesAt, o.opened.revertedAt.Add(calmPeriod)}
	if o.ring != nil {
		times = append(times, o.ring.Steps(o.wanted)...)
	}
	if o.signer.key != nil {
		changesAt, _ := checkValidity(o.signer.key.Certificates, o.now) // chainFault reports the error
		times = append(times, changesAt)
	}
	return firstAfter(o.now, times...)
}
