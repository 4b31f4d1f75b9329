// Package holder is RFC 9901's holder: all that runs beside a caller, to take up a
// credential and present it. The command line and pkg/workload both stand on it.
//
// Start at [Source], which gives the credential to present. podfetch gets a pod its own,
// presenter adds it to calls, and sidecar is the proxy for programs that cannot.
package holder

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// maxEarly is how far the issuer's clock may be ahead of the holder's.
const maxEarly = 5 * time.Minute

// Receive checks a credential with the issuer's keys, or reads it unchecked if
// there are none. An empty format is guessed. The credential may start up to five
// minutes from now, but must not have expired.
func Receive(token string, format sdjwt.Format, keys sdjwt.KeySet, now time.Time) (*sdjwt.Credential, error) {
	if format == "" {
		format = sdjwt.GuessFormat(token)
	}
	if keys == nil {
		return sdjwt.ReceiveUnverified(token, format)
	}
	o := sdjwt.ReceiveOptions{Keys: keys}
	o.Now, o.Leeway = Window(now, 0, maxEarly)
	return sdjwt.Receive(token, format, o)
}

// Window returns the time and the leeway with which the library accepts what ended
// less than late before now, or starts up to early after it.
func Window(now time.Time, late, early time.Duration) (time.Time, time.Duration) {
	leeway := late/2 + early/2
	return now.Add(leeway - late), leeway
}

// ErrWrongKey reports a key that belongs to another credential.
var ErrWrongKey = errors.New("the holder key is not the one that the credential is bound to")

// CheckKey returns [ErrWrongKey] unless the credential is bound to key.
func CheckKey(credential *sdjwt.Credential, key *sdjwt.PrivateKey) error {
	if bound := credential.Holder(); bound == nil || key.Signer == nil || !jose.SameKey(bound.Key, key.Signer.Public()) {
		return ErrWrongKey
	}
	return nil
}

// Member returns the member of a batch that is kept for audience: its place among
// all. Holders that have one list agree without talking to each other.
func Member(audience string, all []string) (int, error) {
	member := slices.Index(all, audience)
	switch {
	case len(all) == 0:
		return 0, nil
	case member < 0:
		return 0, fmt.Errorf("the list of all audiences lacks %q; add it at the end", audience)
	case slices.Contains(all, "") || len(slices.Compact(slices.Sorted(slices.Values(all)))) != len(all):
		return 0, errors.New("the list of all audiences has an empty or a repeated entry; name each audience once")
	}
	return member, nil
}

// ErrBatchTooSmall reports that a batch has no member for an audience.
var ErrBatchTooSmall = errors.New("the batch is too small to give each audience a credential of its own")

// Read returns the files of the member that is kept for audience.
func Read(dir, audience string, all []string) (mount.Files, error) {
	member, err := Member(audience, all)
	if err != nil {
		return mount.Files{}, err
	}
	files, err := mount.Read(dir, member)
	if member > 0 && errors.Is(err, mount.ErrNoMember) {
		_, first := mount.Read(dir, 0)
		err = cmp.Or(first, fmt.Errorf("%w: %q is number %d of %d; set the SDCredential's batchSize to %[4]d",
			ErrBatchTooSmall, audience, member+1, len(all)))
	}
	return files, err
}
