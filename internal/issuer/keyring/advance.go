package keyring

import (
	"cmp"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Wanted is what an IssuerKey asks of its ring.
type Wanted struct {
	// Algorithm is that of generated keys.
	Algorithm sdjwt.Algorithm
	// Imports says that no key may be generated. Imported is the key to use, or
	// nil while it cannot be used. Remote is set if its private part stays away.
	Imports  bool
	Imported *sdjwt.PrivateKey
	Remote   *Remote

	Every        time.Duration // no schedule if zero
	PublishAhead time.Duration
	MaxDuration  time.Duration
	// Longest is the duration of a token that is about to be signed.
	Longest time.Duration

	Rotate   string   // a request, if it differs from the last
	Withdraw []string // key ids
	// Hold keeps the active key, if there is one: no rotation starts or ends.
	Hold bool
	// ActiveLost says that the active key cannot sign again, so a request replaces it at once.
	ActiveLost bool
	// DropNext says that a staged key has turned out not to be the active key's successor.
	DropNext bool

	// Listed are the keys that verifiers see now.
	Listed sdjwt.KeySet
	// Signing is the id of the key that has signed until now, and Signed the duration of its
	// longest token. A ring that could not be written, or was reverted, may know less.
	Signing string
	Signed  time.Duration
	// Expiries say when the last token of a key expires, by its id. A key signs on while
	// its retirement is being stored.
	Expiries map[string]time.Time
}

// A Change is a step that [Ring.Advance] took.
type Change struct {
	Reason string
	KeyID  string
}

// The reasons of changes.
const (
	Staged    = "KeyStaged"
	Activated = "KeyActivated"
)

// Advance takes every step that is due at now.
func (r *Ring) Advance(w Wanted, now time.Time) ([]Change, error) {
	a := advance{Ring: r, wanted: w, now: now}
	a.catchUp()
	if r.At(Active) == nil || !w.Hold && !r.Crowded(w, now) {
		if err := a.stage(); err != nil {
			return nil, err
		}
		a.activate()
		r.Rotated = cmp.Or(w.Rotate, r.Rotated)
	}
	a.finish()
	return a.changes, nil
}

// Uphold is [Ring.Advance] for a ring that cannot be stored. It takes only the steps that
// the same [Wanted] would bring about again, so it makes no key and activates none.
func (r *Ring) Uphold(w Wanted, now time.Time) {
	a := advance{Ring: r, wanted: w, now: now}
	a.catchUp()
	a.finish()
}

type advance struct {
	*Ring
	wanted  Wanted
	now     time.Time
	changes []Change
}

func (a *advance) note(reason string, key *Key) {
	a.changes = append(a.changes, Change{reason, key.Public.ID})
}

func (a *advance) listed(key *Key) bool {
	return slices.ContainsFunc(a.wanted.Listed, func(k sdjwt.PublicKey) bool { return k.ID == key.Public.ID })
}

// stage makes sure that the key which ought to sign is active or next.
func (a *advance) stage() error {
	w := a.wanted
	if next := a.At(Next); next != nil && w.DropNext {
		a.retire(next)
	}
	if w.Imports && !a.mayImport() {
		return nil
	}
	if next := a.At(Next); next != nil && !w.fits(next) {
		a.retire(next)
	}
	newest := cmp.Or(a.At(Next), a.At(Active))
	if newest != nil && w.fits(newest) && (w.Imports || newest.Stage == Next || !a.requested(w) && !w.scheduled(newest, a.now)) {
		return nil
	}
	signer := w.Imported
	if !w.Imports {
		var err error
		if signer, err = sdjwt.GenerateKey(w.Algorithm); err != nil {
			return err
		}
	}
	return a.add(signer)
}

func (a *advance) mayImport() bool {
	w := a.wanted
	return w.Imported != nil && !Names(slices.Concat(a.Withdrawn, w.Withdraw), w.Imported.ID)
}

func (w Wanted) fits(key *Key) bool {
	if w.Imports {
		return key.Public.ID == w.Imported.ID
	}
	return !key.Imported && key.Public.Algorithm == w.Algorithm
}

func (r *Ring) requested(w Wanted) bool { return w.Rotate != "" && w.Rotate != r.Rotated }

func (w Wanted) scheduled(active *Key, now time.Time) bool {
	return w.Every > 0 && !now.Before(active.after(w.Every))
}

// MaxPublished is the number of published keys from which only the schedule starts a
// rotation. Without it, two tools that fight over an IssuerKey could fill its status.
const MaxPublished = 64

// Crowded reports whether a rotation has to wait, because of [MaxPublished].
func (r *Ring) Crowded(w Wanted, now time.Time) bool {
	active := r.At(Active)
	if active == nil || w.Imports || w.ActiveLost || r.At(Next) != nil || w.scheduled(active, now) {
		return false
	}
	return (r.requested(w) || !w.fits(active)) && len(r.Published(now)) >= MaxPublished
}

// after returns the first whole second that is d or more past Since.
func (k *Key) after(d time.Duration) time.Time {
	return time.Unix(k.Since, 0).Add(d + time.Second - 1).Truncate(time.Second)
}

func (a *advance) add(signer *sdjwt.PrivateKey) error {
	key := a.byID(signer.ID) // an imported key can come back from retirement
	if key == nil {
		key = &Key{Public: signer.Public()}
		a.Keys = append(a.Keys, key)
	}
	key.Stage, key.Imported, key.Since = Next, a.wanted.Imports, 0
	if a.At(Active) != nil {
		a.note(Staged, key)
	}
	return key.take(signer, a.wanted.Remote)
}

// take sets the private part of a key, or where that is.
func (k *Key) take(signer *sdjwt.PrivateKey, remote *Remote) error {
	if remote != nil {
		if k.Remote == nil || k.Remote.Store != remote.Store || k.Remote.Version != remote.Version { // each proof differs
			k.Remote = remote
		}
		k.Imported, k.Private, k.Certificates, k.signer = true, nil, nil, nil
		return nil
	}
	private, err := signer.JWK()
	if err == nil {
		k.Remote, k.Private, k.Certificates, k.signer = nil, private, signer.Certificates, signer
	}
	return err
}

func (a *advance) activate() {
	w, next, active := a.wanted, a.At(Next), a.At(Active)
	if next == nil {
		return
	}
	if active != nil {
		if next.Since == 0 && a.listed(next) {
			next.Since = a.now.Add(time.Second - 1).Unix()
		}
		due := next.Since != 0 && !a.now.Before(next.after(w.PublishAhead)) || w.ActiveLost && a.requested(w)
		// The old private key is erased only for one that is known to sign.
		if !due || w.Imports && !a.mayImport() {
			return
		}
		a.retire(active)
	}
	next.Stage, next.Since = Active, a.now.Unix()
	a.note(Activated, next)
}

// listLife is how long a status list outlasts its signing.
const listLife = 24 * time.Hour

func (a *advance) retire(key *Key) {
	if key.Stage == Active {
		if key.Longest == 0 { // it may have signed lists for earlier keys' tokens
			key.Longest = int64(min(a.LongestLeft(a.now), listLife) / time.Second)
		}
		// If the write of this step seems to fail, the key signs the token that waits after all.
		key.Longest = max(key.Longest, seconds(a.wanted.Longest))
		key.KeepUntil = max(key.KeepUntil, a.now.Unix()+key.Longest)
	}
	*key = Key{Stage: Retired, Public: key.Public, KeepUntil: key.KeepUntil}
}

// NextRotation returns when the next key is staged or, once it is, signs. It is
// zero if no rotation is planned.
func (r *Ring) NextRotation(w Wanted) time.Time {
	switch next, active := r.At(Next), r.At(Active); {
	case next != nil && next.Since != 0:
		return next.after(w.PublishAhead)
	case next == nil && active != nil && !w.Imports && w.Every > 0:
		return active.after(w.Every)
	}
	return time.Time{}
}

// Steps returns the times at which the clock alone gives [Ring.Advance] work. Some may
// be zero, or have passed while a rotation is blocked.
func (r *Ring) Steps(w Wanted) []time.Time {
	steps := []time.Time{r.NextRotation(w)}
	for _, key := range r.Keys {
		if key.Stage == Retired {
			steps = append(steps, time.Unix(key.KeepUntil, 0))
		}
	}
	return steps
}
