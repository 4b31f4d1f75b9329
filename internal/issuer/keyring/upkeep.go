package keyring

import (
	"slices"
	"time"
)

// catchUp puts into the ring what is known outside it, before any rotation is judged.
func (a *advance) catchUp() {
	a.correctTimes()
	a.keepListed()
	a.followSigning()
	a.withdraw()
	a.followImport()
}

// finish notes the token that is about to be signed, and forgets what is of no more use.
func (a *advance) finish() {
	for _, key := range a.Keys {
		if key.Stage == Retired {
			key.KeepUntil = max(key.KeepUntil, a.wanted.Expiries[key.Public.ID].Unix())
		}
	}
	if active := a.At(Active); active != nil {
		active.Longest = max(active.Longest, seconds(a.wanted.Longest))
	}
	a.forget()
}

func seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// maxSkew is how far the clocks of two replicas may differ.
const maxSkew = time.Minute

// correctTimes restarts what a clock that was ahead has dated, since a rotation would
// otherwise wait for as long as the clock was wrong.
func (a *advance) correctTimes() {
	for _, key := range a.Keys {
		if key.Since > a.now.Add(maxSkew).Unix() {
			key.Since = a.now.Unix()
		}
	}
}

// keepListed takes in public keys that the ring does not know, after a loss or a
// restore. What they signed is unknown, so they stay for the longest time.
func (a *advance) keepListed() {
	for _, public := range a.wanted.Listed {
		if !a.Knows(public.ID) {
			a.Keys = append(a.Keys, &Key{Stage: Retired, Public: public, KeepUntil: a.now.Add(a.wanted.MaxDuration).Unix()})
		}
	}
}

// followSigning makes the ring agree with what has been signed.
func (a *advance) followSigning() {
	w := a.wanted
	key := a.byID(w.Signing)
	switch {
	case w.Signing == "" || key == nil:
		return
	case key.Stage == Retired: // it signed on after a write that seemed to fail
		key.KeepUntil = max(key.KeepUntil, a.now.Unix()+seconds(w.Signed))
		return
	case key.Stage == Next: // the ring is from before its activation
		if former := a.At(Active); former != nil {
			former.Longest = max(former.Longest, seconds(w.MaxDuration))
			a.retire(former)
		}
		key.Stage, key.Since = Active, a.now.Unix()
	}
	key.Longest = max(key.Longest, seconds(w.Signed))
}

func (a *advance) withdraw() {
	a.Keys = slices.DeleteFunc(a.Keys, func(key *Key) bool {
		named := Names(a.wanted.Withdraw, key.Public.ID)
		if named {
			a.Withdrawn = append(a.Withdrawn, thumbprint(key.Public.ID))
		}
		return named
	})
}

// followImport gives a key that is in use its renewed certificate, or its new home.
func (a *advance) followImport() {
	if w := a.wanted; w.Imported != nil {
		if key := a.byID(w.Imported.ID); key != nil && key.Stage != Retired {
			_ = key.take(w.Imported, w.Remote) // a key that was read can be written, and else it stays as it is
		}
	}
}

// keptSpent is how many public keys a ring keeps after their tokens have expired. They
// are not published, unless the clock proves to have been ahead.
const keptSpent = 16

// forget removes a spent key only once it is unlisted, or keepListed would bring it back.
func (a *advance) forget() {
	kept := 0
	for i := len(a.Keys) - 1; i >= 0; i-- {
		key := a.Keys[i]
		if !key.spent(a.now) || a.listed(key) {
			continue
		}
		if hasSigned := key.KeepUntil != 0; hasSigned && kept < keptSpent {
			kept++
		} else {
			a.Keys = slices.Delete(a.Keys, i, i+1)
		}
	}
}
