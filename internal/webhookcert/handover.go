package webhookcert

import (
	"bytes"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
)

// A change of CA has three steps, so that no connection fails: clients get both CAs,
// the verifier gets the new certificate, and clients lose the old CA.
const (
	// lead is how long the first step lasts. A kubelet takes up to 90 seconds to show a pod a change.
	lead = 2 * time.Minute
	// handover is how long a verifier may go on serving a replaced certificate.
	handover = 10 * time.Minute
)

// An offer is what the verifier should serve once any change of CA is over.
type offer struct {
	bundle []byte
	leaf   pair
	// flaw says why there is no leaf. The bundle is published all the same.
	flaw error
}

// A serving is the content of the verifier's Secret.
type serving struct {
	leaf           pair // zero if there is none that can be read
	bundle, former []byte
}

func parseServing(data map[string][]byte) serving {
	s := serving{bundle: data[keyBundle], former: data[keyFormer]}
	if leaf, err := parsePair(data[corev1.TLSCertKey], data[corev1.TLSPrivateKeyKey]); err == nil {
		s.leaf = leaf
	}
	return s
}

func (s serving) data() map[string][]byte {
	data := map[string][]byte{corev1.TLSCertKey: s.leaf.certPEM, corev1.TLSPrivateKeyKey: s.leaf.keyPEM, keyBundle: s.bundle}
	if len(s.former) > 0 {
		data[keyFormer] = s.former
	}
	return data
}

// published is what clients are told to trust.
func (s serving) published() []byte { return slices.Concat(s.bundle, s.former) }

// trusting returns s with a new bundle. The CAs that this lacks stay as former ones,
// until a leaf that does not need them has been served for long enough.
func (s serving) trusting(bundle []byte, servedFor time.Duration, now time.Time) serving {
	switch {
	case s.leaf.trustedBy(bundle, now) && servedFor >= handover:
		s.former = nil
	case !bytes.Contains(bundle, s.bundle) && !bytes.Contains(s.former, s.bundle):
		s.former = slices.Concat(s.bundle, s.former)
	}
	s.bundle = bundle
	return s
}

// needsNewTrust reports whether clients that accept the present leaf might refuse next.
func (s serving) needsNewTrust(next pair, now time.Time) bool {
	root := s.leaf.rootIn(s.published(), now)
	return root != nil && !root.Equal(next.rootIn(s.published(), now))
}

// A stopwatch tells how long something has stayed the same. It starts anew with the
// process, which can only make a step last longer.
type stopwatch struct {
	value []byte
	since time.Time
}

func (w *stopwatch) note(value []byte, now time.Time) {
	if w.since.IsZero() || !bytes.Equal(value, w.value) {
		w.value, w.since = value, now
	}
}

// elapsed is zero for any value but the one last noted.
func (w *stopwatch) elapsed(value []byte, now time.Time) time.Duration {
	if w.since.IsZero() || !bytes.Equal(value, w.value) {
		return 0
	}
	return now.Sub(w.since)
}
