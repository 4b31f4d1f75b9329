package keystore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A watch keeps the answer to one query up to date.
type watch struct {
	*Watcher
	query Query
	store Store
	name  string
	stop  context.CancelFunc
	// failed is signalled when a signature has failed between two looks.
	failed chan struct{}

	// worked holds the ID of the version that last signed more than a trial.
	worked atomic.Value

	mu     sync.Mutex
	answer Answer
}

func (w *watch) last() Answer {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.answer
}

func (w *watch) set(answer Answer) {
	w.mu.Lock()
	old := w.answer
	w.answer = answer
	w.mu.Unlock()
	if old.Key != answer.Key || fmt.Sprint(old.Err) != fmt.Sprint(answer.Err) {
		w.Changed(w.query.Owner)
	}
}

// suspect stops all signing after a failure, until a look has found the cause or found
// the store well. It returns the error for the caller of Sign.
func (w *watch) suspect(version string, err error) error {
	if !errors.Is(err, ErrUnavailable) {
		err = w.unavailable(fmt.Errorf("the key %w", err))
	}
	if w.last().Err == nil {
		w.set(Answer{Version: version, Err: err})
		select {
		case w.failed <- struct{}{}:
		default:
		}
	}
	return err
}

func (w *watch) unavailable(cause error) error {
	return fmt.Errorf("the key store %s %w: %v", w.query.Store, ErrUnavailable, cause) //nolint:errorlint // the cause must not pass for a final answer
}

// run looks once an interval. After a failure it looks sooner, and backs off to the interval.
// Only a whole interval without a failure ends the backoff, so a store that answers the
// looks and throttles the work is not rushed again and again.
func (w *watch) run(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		answer := w.look(w.last())
		w.set(answer)
		if answer.Err == nil && w.staysWell(ctx) {
			failures = 0
			continue
		}
		failures++
		_ = backoff.Sleep(ctx, backoff.Pause(failures, w.Interval/20, w.Interval)) // the loop ends with ctx
	}
}

// staysWell waits for about an interval, unless a signature fails.
func (w *watch) staysWell(ctx context.Context) bool {
	select {
	case <-w.failed:
		return false
	case <-ctx.Done():
	case <-time.After(wait.Jitter(w.Interval, 0.2)):
	}
	return true
}

// look reads the public key. Until that version has signed real work, it also has the store
// sign: the right to read a key is not the right to use it, and a staged key must not take
// over unless it can.
func (w *watch) look(before Answer) Answer {
	q := w.query
	var found Version
	err := w.call("read", func(ctx context.Context) (err error) {
		found, err = w.store.PublicKey(ctx, w.name, q.Version)
		return err
	})
	if q.Version != "" && found.Public != nil {
		if thumbprint, _ := jose.Thumbprint(found.Public); thumbprint != q.Thumbprint {
			err = ErrReplaced
		}
	}
	if err != nil {
		return Answer{Err: err}
	}
	same := before.Key != nil && before.Version == found.ID && jose.SameKey(before.Key.Signer.Public(), found.Public)
	if same && w.worked.Load() == found.ID {
		return w.last() // with any failure since
	}
	key, err := sdjwt.NewPrivateKey(signer{version: found}, q.Algorithm)
	if err != nil {
		return Answer{Err: fmt.Errorf("%w: %w", ErrUnfit, err)}
	}
	key.Signer = signer{watch: w, version: found, algorithm: key.Algorithm}
	trial := signer{watch: w, version: found, algorithm: key.Algorithm, trial: true}
	proof, err := jose.Sign(string(key.Algorithm), trial, statement(w.name))
	if err != nil {
		return Answer{Version: found.ID, Err: err}
	}
	if same {
		return w.last()
	}
	return Answer{Key: key, Version: found.ID, Numbered: found.Numbered, Proof: proof}
}

// attempts is how often a call is tried within its deadline, so that one lost connection
// or one throttled request does not make a key unready.
const attempts = 3

// call returns a final answer as it is, and wraps any other error in [ErrUnavailable].
func (w *watch) call(operation string, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(w.life, w.Timeout)
	defer cancel()
	for attempt := 1; ; attempt++ {
		start := time.Now()
		err := do(ctx)
		w.metrics.observe(w.query.Store, operation, time.Since(start), err)
		if err == nil || final(err) {
			return err
		}
		if attempt == attempts || backoff.Sleep(ctx, backoff.Pause(attempt, w.Timeout/12, w.Timeout)) != nil {
			return w.unavailable(err)
		}
	}
}
