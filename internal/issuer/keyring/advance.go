package keyring

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Wanted is what an IssuerKey asks of its ring.
type Wanted struct {
	// Algorithm is that of generated keys.
	Algorithm sdjwt.Algorithm
	// Imports says that no key may be generated. Imported is the key to use, or
	// nil while it cannot be read.
	Imports  bool
	Imported *sdjwt.PrivateKey

	Every        time.Duration // no schedule if zero
	PublishAhead time.Duration
	MaxDuration  time.Duration
	// Longest is the duration of a token that is about to be signed.
	Longest time.Duration

	Rotate   string   // a request, if it differs from the last
	Withdraw []string // key ids
	// Listed are the keys that verifiers see now.
	Listed sdjwt.KeySet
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
	Withdrawn = "KeyWithdrawn"
	Dropped   = "KeyDropped"
)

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

// Advance takes every step that is due at now.
func (r *Ring) Advance(w Wanted, now time.Time) ([]Change, error) {
	a := advance{Ring: r, wanted: w, now: now}
	a.keepListed()
	a.withdraw()
	if err := a.stage(); err != nil {
		return nil, err
	}
	a.activate()
	a.drop()
	if active := r.At(Active); active != nil {
		active.Longest = max(active.Longest, int64(w.Longest/time.Second))
	}
	r.Rotated = cmp.Or(w.Rotate, r.Rotated)
	return a.changes, nil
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

// keepListed takes in public keys that the ring does not know, after a loss or a
// restore. What they signed is unknown, so they stay for the longest time.
func (a *advance) keepListed() {
	for _, public := range a.wanted.Listed {
		if a.byID(public.ID) == nil && !Names(a.Withdrawn, public.ID) {
			a.Keys = append(a.Keys, &Key{Stage: Retired, Public: public, KeepUntil: a.now.Add(a.wanted.MaxDuration).Unix()})
		}
	}
}

func (a *advance) withdraw() {
	a.Keys = slices.DeleteFunc(a.Keys, func(key *Key) bool {
		if !Names(a.wanted.Withdraw, key.Public.ID) {
			return false
		}
		a.Withdrawn = append(a.Withdrawn, thumbprint(key.Public.ID))
		a.note(Withdrawn, key)
		return true
	})
}

// stage makes sure that the key which ought to sign is active or next.
func (a *advance) stage() error {
	w := a.wanted
	if w.Imports && (w.Imported == nil || Names(slices.Concat(a.Withdrawn, w.Withdraw), w.Imported.ID)) {
		return nil
	}
	if next := a.At(Next); next != nil && !a.fits(next) {
		a.retire(next)
	}
	newest := cmp.Or(a.At(Next), a.At(Active))
	if newest != nil && a.fits(newest) && (w.Imports || newest.Stage == Next || !a.rotationDue(newest)) {
		if w.Imports {
			newest.Certificates, newest.signer = w.Imported.Certificates, w.Imported
		}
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

func (a *advance) fits(key *Key) bool {
	if a.wanted.Imports {
		return key.Public.ID == a.wanted.Imported.ID
	}
	return !key.Imported && key.Public.Algorithm == a.wanted.Algorithm
}

func (a *advance) rotationDue(active *Key) bool {
	w := a.wanted
	return w.Rotate != "" && w.Rotate != a.Rotated || w.Every > 0 && !a.now.Before(active.after(w.Every))
}

// after returns the first whole second that is d or more past Since.
func (k *Key) after(d time.Duration) time.Time {
	return time.Unix(k.Since, 0).Add(d + time.Second - 1).Truncate(time.Second)
}

func (a *advance) add(signer *sdjwt.PrivateKey) error {
	private, err := signer.JWK()
	if err != nil {
		return err
	}
	key := a.byID(signer.ID) // an imported key can come back from retirement
	if key == nil {
		key = &Key{Public: signer.Public()}
		a.Keys = append(a.Keys, key)
	}
	key.Stage, key.Imported, key.Since = Next, a.wanted.Imports, 0
	key.Private, key.Certificates, key.signer = private, signer.Certificates, signer
	if a.At(Active) != nil {
		a.note(Staged, key)
	}
	return nil
}

func (a *advance) activate() {
	next, active := a.At(Next), a.At(Active)
	if next == nil {
		return
	}
	if active != nil {
		if next.Since == 0 && a.listed(next) {
			next.Since = a.now.Add(time.Second - 1).Unix()
		}
		if next.Since == 0 || a.now.Before(next.after(a.wanted.PublishAhead)) {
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
	if key.Stage == Active && key.Longest == 0 { // it may have signed lists for earlier keys' tokens
		key.Longest = int64(min(a.LongestLeft(a.now), listLife) / time.Second)
	}
	*key = Key{Stage: Retired, Public: key.Public, KeepUntil: max(key.KeepUntil, a.now.Unix()+key.Longest)}
}

// drop forgets a spent key only once it is unlisted, or keepListed would bring it
// back.
func (a *advance) drop() {
	a.Keys = slices.DeleteFunc(a.Keys, func(key *Key) bool {
		if !key.spent(a.now) || a.listed(key) {
			return false
		}
		a.note(Dropped, key)
		return true
	})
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

// NextStep returns when [Ring.Advance] has work again, or zero.
func (r *Ring) NextStep(w Wanted, now time.Time) time.Time {
	step := r.NextRotation(w)
	for _, key := range r.Keys {
		if until := time.Unix(key.KeepUntil, 0); key.Stage == Retired && !key.spent(now) && (step.IsZero() || until.Before(step)) {
			step = until
		}
	}
	return step
}
