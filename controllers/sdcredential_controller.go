package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/time/rate"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
)

// A credentialReconciler keeps each SDCredential's Secret and status entries. It reads
// the facts, asks [issuer.Decide], and writes.
type credentialReconciler struct {
	*operator
	pods *podIssuer
	// turns are for moving to a rotated key, so that a rotation floods neither the API server nor the kubelets.
	turns *rate.Limiter
}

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
	err = errors.Join(err, r.addTokens(ctx, facts, key))

	plan, stepErr := r.carryOut(ctx, facts, key)
	if plan.Report != nil && !needsNewLook(stepErr) {
		stepErr = cmp.Or(stepErr, r.syncServices(ctx, facts, plan.Report))
	}
	err = errors.Join(err, stepErr)
	if needsNewLook(err) {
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
	case facts.Presence == issuer.Unseen && r.watches(name.Namespace):
		return reconcile.Result{RequeueAfter: unseenInterval}, nil
	case facts.Presence != issuer.Present:
		last := r.remembered.drop(name)
		last.wakeRequests()
	case facts.Secret.Contended():
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	return reconcile.Result{}, nil
}

// maxSteps is the most that one pass does: ask for a turn, sign, and update the metadata.
const maxSteps = 3

// carryOut takes steps until one has to wait or fails, and returns the plan that holds then.
func (r *credentialReconciler) carryOut(ctx context.Context, f *issuer.Facts, key *issuerkey.State) (plan issuer.Plan, err error) {
	for steps := 0; ; steps++ {
		now := r.Now()
		f.Skew = r.ledger.Skew(now)
		plan = issuer.Decide(*f, now)
		r.pods.publish(f, &plan, key) // first, so that no token is issued after the others were stopped
		r.ledger.Update(plan.Tokens)
		if plan.Step == nil || steps == maxSteps {
			return plan, err
		}
		changed, stepErr := r.take(ctx, plan.Step, f, key)
		if errors.Is(stepErr, errKeyBusy) || errors.Is(stepErr, errStoreBusy) {
			plan.Step = nil // it is woken in its turn
			return plan, err
		}
		if !changed && stepErr == nil {
			return plan, nil
		}
		f.Failure, err = triage(stepErr)
		f.Tokens = r.ledger.Tokens(f.Name)
	}
}

// take does one step, and reports whether it has changed the facts.
func (r *credentialReconciler) take(ctx context.Context, step issuer.Step, f *issuer.Facts, key *issuerkey.State) (changed bool, err error) {
	switch step := step.(type) {
	case issuer.AskTurn:
		now := r.Now()
		f.Pace.Turn = now.Add(r.turns.ReserveN(now, 1).DelayFrom(now))
		r.remembered.update(f.Name, func(c *credentialRecord) { c.Turn, c.turnGivenAt = f.Pace.Turn, now })
	case issuer.Reserve:
		if err = r.secretHeld(f); err == nil {
			err = issuer.AsFault(r.ledger.Reserve(step.Order, step.Reservation))
		}
	case issuer.Sign:
		err = r.sign(ctx, f, key, step)
	case issuer.UpdateMetadata:
		if err = r.updateMetadata(ctx, f); err != nil || step.Former == "" {
			return false, err
		}
		err = r.removeSecret(ctx, f, step.Former)
		f.Secret.FormerGone = err == nil
	}
	return true, err
}

// writeStatus stores a report unless it is there already, and tells of what is new in it.
func (r *credentialReconciler) writeStatus(ctx context.Context, credential *v1alpha1.SDCredential, told *issuer.Report) error {
	status, fault, now := &told.Status, told.NotRenewable, r.Now()
	good := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonIssued, ObservedGeneration: credential.Generation}
	readyNews := issuer.SetCondition(&status.Conditions, good, told.NotReady, now)
	good.Type = v1alpha1.ConditionRenewable
	news := cmp.Or(readyNews, issuer.SetCondition(&status.Conditions, good, fault, now))

	overdue := status.RenewalTime != nil && !now.Before(status.RenewalTime.Time)
	intended := fault == nil || fault.Reason == string(credential.Spec.State) || credential.DeletionTimestamp != nil
	if !intended && status.Revision > 0 && (news != nil || overdue) {
		r.failures.WithLabelValues(credential.Namespace, fault.Reason).Inc()
	}
	if equality.Semantic.DeepEqual(status, &credential.Status) {
		return nil
	}
	if news != nil && news.Reason == v1alpha1.ReasonContested {
		r.contested.WithLabelValues("Secret").Inc()
	}
	updated := credential.DeepCopy()
	updated.Status = *status
	if err := r.client.Status().Update(ctx, updated); apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
		return nil // the change that came first brings another pass
	} else if err != nil {
		return fmt.Errorf("writing the status: %w", err)
	}
	updated.ManagedFields = nil
	r.remembered.update(client.ObjectKeyFromObject(updated), func(c *credentialRecord) {
		if c.cachedVersion != updated.ResourceVersion {
			c.credential = updated
		}
		if !r.watches(updated.Spec.IssuerKeyRef.From(updated.Namespace).Namespace) {
			c.toldUnwatched = updated.Generation
		}
	})
	r.warn(credential, news)
	return nil
}
