package webhookcert

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
)

// DefaultMountDelay is how long a pod may go on seeing a Secret as it was. A kubelet takes up
// to 90 seconds.
const DefaultMountDelay = 2 * time.Minute

// formerDelays is for how many mount delays a CA is still trusted once its certificate is replaced.
const formerDelays = 5

// A handover changes a CA in three steps, so that no connection fails: clients get both CAs,
// the server gets the new certificate, and clients lose the old CA. The step is stored, so any
// process can go on with it.
type handover struct {
	store
	// suffix ends the name of the Secret that holds the [serving].
	suffix string
	// offer is given the present leaf, which may be zero.
	offer func(ctx context.Context, leaf pair, now time.Time) (offer, error)
	// publish, if set, hands clients the bundle before anything is stored.
	publish func(context.Context, []byte) error
	// mounted reports whether clients may learn of a new CA late.
	mounted    func(context.Context) bool
	mountDelay time.Duration
	timers     *timers
}

type timers struct{ published, served stopwatch }

// advance takes the step that is due. With an error too, it returns what is stored, if that was read.
func (h handover) advance(ctx context.Context, now time.Time) (serving, error) {
	// A step's time counts from its write, and begins again after a failure: what clients and
	// servers were to get meanwhile may not have reached them either.
	before := *h.timers
	*h.timers = timers{}
	var secret corev1.Secret
	if err := h.getOwn(ctx, "Secret", h.suffix, &secret); err != nil {
		return serving{}, err
	}
	stored, delay := parseServing(secret.Data), cmp.Or(h.mountDelay, DefaultMountDelay)
	wanted, err := h.offer(ctx, stored.leaf, now)
	if err != nil {
		return stored, err
	}
	s := stored.trusting(wanted.bundle, before.served.elapsed(stored.leaf.certPEM, now) >= formerDelays*delay, now)
	if h.publish != nil {
		if err := h.publish(ctx, s.published()); err != nil {
			return stored, err
		}
	}
	tooEarly := before.published.elapsed(s.published(), now) < delay && s.needsNewTrust(wanted.leaf, now) && h.mounted(ctx)
	if wanted.flaw == nil && !tooEarly {
		s.leaf = wanted.leaf
	}
	if s.leaf.certificate != nil {
		if err := h.applySecret(ctx, &secret, corev1.SecretTypeTLS, s.data()); err != nil {
			return stored, err
		}
	}
	*h.timers = before
	h.timers.published.note(s.published(), now)
	h.timers.served.note(s.leaf.certPEM, now)
	return s, wanted.flaw
}

// keyFormer holds the bundle from before a change of CA.
const keyFormer = "former-ca.crt"

// A serving is the certificate in use, and the CAs that its clients are to trust.
type serving struct {
	leaf           pair // zero if there is none that can be read
	bundle, former []byte
}

func parseServing(data map[string][]byte) serving {
	s := serving{bundle: data[mount.CAFile], former: data[keyFormer]}
	if leaf, err := parsePair(data[mount.TLSCertFile], data[mount.TLSKeyFile]); err == nil {
		s.leaf = leaf
	}
	return s
}

func (s serving) data() map[string][]byte {
	data := map[string][]byte{mount.TLSCertFile: s.leaf.certPEM, mount.TLSKeyFile: s.leaf.keyPEM}
	for name, bundle := range map[string][]byte{mount.CAFile: s.bundle, keyFormer: s.former} {
		if len(bundle) > 0 {
			data[name] = bundle
		}
	}
	return data
}

// published is what clients are told to trust.
func (s serving) published() []byte { return slices.Concat(s.bundle, s.former) }

// trusting returns s with a new bundle. The CAs that this lacks stay as former ones, until a leaf
// that does not need them has settled. An empty bundle stands for the system's roots, which
// clients cannot trust beside others.
func (s serving) trusting(bundle []byte, settled bool, now time.Time) serving {
	switch {
	case len(bundle) == 0, settled && s.leaf.trustedBy(bundle, now):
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
