package controllers

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
)

// A credentialReconciler keeps each SDCredential's Secret and status entries. It reads
// the facts, asks [issuer.Decide], and writes.
type credentialReconciler struct {
	*operator
	keys    *keyReconciler
	written *written
	pacer   *pacer
	pods    *podIssuer
	repairs sync.Map // issuer.Repairs, by SDCredential
	// toldUnwatched holds the generation of each SDCredential whose status was told that its key is not watched.
	toldUnwatched sync.Map
	// gates keep a key store that is slow or hangs from holding more than a few workers.
	gates *fairqueue.Gates

	issued, failures *prometheus.CounterVec
}

func newCredentialReconciler(o *operator, keys *keyReconciler) *credentialReconciler {
	r := &credentialReconciler{operator: o, keys: keys, written: new(written), pacer: newPacer(o.ReissueRate)}
	r.gates = fairqueue.NewGates(keyStoreWorkers, o.credentialQueue.Soon)
	r.issued, r.failures = newCounters()
	r.pods = &podIssuer{operator: o, keys: keys, issued: r.issued}
	return r
}

// keyStoreWorkers is how many credentials are signed at once in one key store.
const keyStoreWorkers = namespaceWorkers / 4

// unseenInterval is how often to look for an SDCredential whose namespace cannot be read.
const unseenInterval = time.Minute

func (r *credentialReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	name := request.NamespacedName
	defer r.gates.Leave(name)
	if err := r.ledger.Load(ctx); err != nil {
		return reconcile.Result{}, err
	}
	facts, key, err := r.readFacts(ctx, name)
	if facts == nil {
		return reconcile.Result{}, err
	}

	plan, stepErr := r.carryOut(ctx, facts, key)
	if plan.Report != nil && stepErr == nil {
		stepErr = r.syncServices(ctx, facts, plan.Report)
	}
	if err = errors.Join(err, stepErr); needsNewLook(err) {
		return reconcile.Result{}, err // a new look will do, so there is nothing to report
	}
	r.credentialQueue.At(name, plan.WakeAt)
	if plan.Report != nil {
		err = errors.Join(err, r.writeStatus(ctx, facts.Credential, plan.Report))
	} else if plan.Step != nil {
		r.credentialQueue.Later(name)
	}

	switch {
	case err != nil:
		return retry(err)
	case facts.Presence == issuer.Unseen && len(facts.Tokens) > 0 && r.watches(name.Namespace):
		return reconcile.Result{RequeueAfter: unseenInterval}, nil
	case facts.Presence != issuer.Present:
		r.forget(name)
	case facts.Secret.Contended():
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	return reconcile.Result{}, nil
}

// maxSteps is the most that one pass does: ask for a turn, sign, and tidy.
const maxSteps = 3

// carryOut takes steps until one has to wait or fails, and returns the plan that holds then.
func (r *credentialReconciler) carryOut(ctx context.Context, f *issuer.Facts, key *keyState) (plan issuer.Plan, err error) {
	for steps := 0; ; steps++ {
		plan = issuer.Decide(*f, r.Now())
		r.pods.publish(f, plan.Offer, key) // first, so that no token is issued after the others were stopped
		if r.ledger.Update(plan.Tokens); plan.Step == nil || steps == maxSteps {
			return plan, err
		}
		if _, signs := plan.Step.(issuer.Sign); signs && key.store != "" && !r.gates.Enter(key.store, f.Name) {
			plan.Step = nil // it is woken in its turn
			return plan, err
		}
		changed, stepErr := r.take(ctx, plan.Step, f, key)
		if !changed && stepErr == nil {
			return plan, nil
		}
		f.Failure, err = triage(stepErr)
		f.Tokens = r.ledger.Tokens(f.Name)
	}
}

// take does one step, and reports whether it has changed the facts.
func (r *credentialReconciler) take(ctx context.Context, step issuer.Step, f *issuer.Facts, key *keyState) (changed bool, err error) {
	switch step := step.(type) {
	case issuer.AskTurn:
		f.Pace.Turn = r.pacer.turn(f.Name, r.Now())
	case issuer.Reserve:
		err = r.reserve(f, step)
	case issuer.Sign:
		err = r.sign(ctx, f, key, step)
	case issuer.Tidy:
		if err = r.tidySecret(ctx, f); err != nil || step.Former == "" {
			return false, err
		}
		err = r.removeSecret(ctx, f, step.Former)
		f.Secret.FormerGone = err == nil
	}
	return true, err
}

func (r *credentialReconciler) forget(name types.NamespacedName) {
	r.written.forget(name)
	r.pacer.done(name)
	r.repairs.Delete(name)
	r.toldUnwatched.Delete(name)
}

// errKeyChanged ends a pass whose grants or settings are out of date.
var errKeyChanged = errors.New("the IssuerKey changed meanwhile")

// needsNewLook reports whether the facts were out of date, because another writer came first.
func needsNewLook(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || errors.Is(err, errKeyChanged) || errors.Is(err, errSecretChanged)
}
