package controllers

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
)

// A credentialReconciler keeps each SDCredential's Secret and status entries.
type credentialReconciler struct {
	*operator
	keys    *keyReconciler
	written *written
	pacer   *pacer

	issued, failures *prometheus.CounterVec
}

func newCredentialReconciler(o *operator, keys *keyReconciler) *credentialReconciler {
	r := &credentialReconciler{operator: o, keys: keys, written: new(written), pacer: newPacer(o.ReissueRate)}
	r.issued, r.failures = newCounters()
	return r
}

// A credentialPass is one look at an SDCredential.
type credentialPass struct {
	*credentialReconciler
	credential *v1alpha1.SDCredential
	owner      ledger.Owner
	now        time.Time

	// What is wanted.
	keyName types.NamespacedName
	issuer  *issuer           // nil if the IssuerKey is absent
	request *issuance.Request // nil if the spec cannot be resolved
	inputs  []byte            // the request's digest
	terms   *grant.Terms      // nil unless a grant allows the request

	// What is there.
	secret  *corev1.Secret // with a digest for its data; nil if absent or another's
	tenure  tenure
	receipt *receipt.Receipt // nil unless it is genuine, and this object's
	tokens  []ledger.Token

	// What was done.
	reviewed   bool      // the tokens' statuses are written
	formerGone bool      // the Secret of an earlier spec.secretName is deleted
	wakeAt     time.Time // when to try an issuance that has to wait
}

func (r *credentialReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	name := request.NamespacedName
	if err := r.ledger.Load(ctx); err != nil {
		return reconcile.Result{}, err
	}
	credential, err := r.readCredential(ctx, name)
	if err != nil {
		return reconcile.Result{}, err
	}
	if credential == nil || credential.DeletionTimestamp != nil {
		return reconcile.Result{}, r.bury(ctx, name, credential)
	}
	p := &credentialPass{
		credentialReconciler: r, credential: credential, now: r.Now(),
		owner: ledger.Owner{NamespacedName: name, UID: credential.UID}, keyName: credential.Spec.IssuerKeyRef.From(name.Namespace),
	}
	if p.issuer = r.issuers.get(p.keyName); p.issuer == nil && r.watches(p.keyName.Namespace) {
		if key, err := find[v1alpha1.IssuerKey](ctx, r.client, p.keyName); key != nil || err != nil {
			return reconcile.Result{}, err // the key's first reconcile wakes this object
		}
	}
	return p.run(ctx)
}

func (p *credentialPass) run(ctx context.Context) (reconcile.Result, error) {
	requestFault, requestErr := triage(p.readRequest(ctx))
	secretFault, secretErr := triage(p.readSecret(ctx))
	if err := errors.Join(requestErr, secretErr); err != nil {
		return reconcile.Result{}, errors.Join(err, p.enforceState(ctx))
	}
	fault, err := triage(p.reviewTokens(ctx))
	p.reviewed = fault == nil
	if fault = cmp.Or(fault, p.inactive(), requestFault, secretFault); fault == nil {
		fault, err = triage(p.converge(ctx))
	}
	if isRace(err) { // a new look will do, so there is nothing to report
		return reconcile.Result{}, err
	}
	if err := errors.Join(err, p.writeStatus(ctx, fault)); err != nil {
		return reconcile.Result{}, err
	}
	if fault != nil && fault == secretFault {
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	}
	return reconcile.Result{}, nil
}

func (p *credentialPass) inactive() *obstacle {
	state := p.credential.Spec.State
	if state != v1alpha1.StateSuspended && state != v1alpha1.StateRevoked {
		return nil
	}
	if p.receipt != nil && p.receipt.Entry() == nil {
		return blocked(string(state), "Nothing more is issued, but the last token has no status entry and is accepted until it expires; "+
			"to stop it sooner, withdraw its key with %s", v1alpha1.AnnotationRevokeKeys)
	}
	if state == v1alpha1.StateSuspended {
		return blocked(v1alpha1.ReasonSuspended, "Its tokens are suspended; set spec.state to Active to lift that")
	}
	return blocked(v1alpha1.ReasonRevoked, "Its tokens are revoked for good; delete this SDCredential and create it again for new ones")
}

// converge makes the Secret what the request asks for.
func (p *credentialPass) converge(ctx context.Context) error {
	cause := p.causeToIssue()
	if cause == keyRotated {
		if turn := p.pacer.turn(p.owner.NamespacedName, p.now); turn.After(p.now) {
			cause, p.wakeAt = "", turn
		}
	}
	var err error
	if cause == "" {
		err = cmp.Or(p.tidySecret(ctx), notReady(p.keyName, p.issuer))
	} else {
		err = p.issue(ctx, cause)
	}
	if err != nil {
		return err
	}
	return p.removeFormerSecret(ctx)
}
