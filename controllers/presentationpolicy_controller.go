package controllers

import (
	"cmp"
	"context"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
)

// policyReconciler writes a policy's Secret, and tells people whether the policy is in
// force. The verifier compiles policies by itself, and does not read this status.
type policyReconciler struct {
	*operator
	verifierCA followedCA
	// caChanged says that the verifier's CA or the services' is a new one.
	caChanged chan struct{}
	charges   policyCharges
}

func (r *policyReconciler) setup(ctx context.Context, mgr manager.Manager) error {
	r.verifierCA.read, r.caChanged = r.VerifierCA, make(chan struct{}, 1)
	if r.ServiceCA != nil {
		r.ServiceCA.OnChange(func(ctx context.Context) { r.wakeCallers(ctx); r.wakePolicies() })
	}
	if err := r.Metrics.Register(certificateGauges{r, mgr.Elected()}); err != nil {
		return err
	}
	if err := mgr.GetFieldIndexer().IndexField(ctx, &v1alpha1.PresentationPolicy{}, uses, usedByPolicy); err != nil {
		return err
	}
	usersOf := func(kind string) handler.EventHandler {
		return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) []reconcile.Request {
			return r.policies(ctx, using(kind, client.ObjectKeyFromObject(object)))
		})
	}
	queue := fairqueue.New("presentationpolicy", 2, r.Now)
	if err := mgr.Add(queue); err != nil {
		return err
	}
	return builder.ControllerManagedBy(mgr).Named("presentationpolicy").WithOptions(onQueue(queue)).
		For(&v1alpha1.PresentationPolicy{}).
		Watches(&v1alpha1.PresentationPolicy{}, handler.EnqueueRequestsFromMapFunc(r.misinformed)).
		Watches(&v1alpha1.IssuerKey{}, usersOf(usesKey)).
		Watches(&corev1.Secret{}, usersOf(usesOutput)).
		WatchesRawSource(source.Func(r.watchCA)).
		Complete(r)
}

func usedByPolicy(object client.Object) (used []string) {
	p := object.(*v1alpha1.PresentationPolicy)
	for _, issuer := range p.Spec.Issuers {
		if issuer.IssuerKeyRef != nil {
			used = append(used, use(usesKey, issuer.IssuerKeyRef.From(p.Namespace)))
		}
	}
	if p.Spec.SecretName != "" {
		used = append(used, use(usesOutput, nameIn(p.Namespace, p.Spec.SecretName)))
	}
	return used
}

func (r *policyReconciler) watchCA(ctx context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
	go r.verifierCA.follow(ctx, r.wakePolicies)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-r.caChanged:
				for _, request := range r.policies(ctx) {
					queue.Add(request)
				}
			}
		}
	}()
	return nil
}

func (r *policyReconciler) wakePolicies() {
	select {
	case r.caChanged <- struct{}{}:
	default:
	}
}

func (r *policyReconciler) policies(ctx context.Context, options ...client.ListOption) (requests []reconcile.Request) {
	var policies v1alpha1.PresentationPolicyList
	logUnlisted(ctx, r.client.List(ctx, &policies, append(options, client.UnsafeDisableDeepCopy)...))
	for i := range policies.Items {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&policies.Items[i])})
	}
	return requests
}

func (r *policyReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	object, err := find[v1alpha1.PresentationPolicy](ctx, r.client, request.NamespacedName)
	if object == nil || object.DeletionTimestamp != nil { // its Secret goes with it, and must not come back
		return reconcile.Result{}, err
	}
	stored := object.Status.DeepCopy()
	ours, wait := r.claimPolicy(object)
	if ours {
		var trouble *issuer.Fault
		trouble, err = triage(r.syncSecret(ctx, object))
		if wait = untilRenewal(object, r.Now()); trouble != nil {
			wait = pollInterval // no watch shows a Secret that lacks our label
			trouble = issuer.Faultf(trouble.Reason, "%s. The verifier judges by the policy all the same", trouble.Message)
		}
		object.Status.ObservedGeneration = object.Generation
		issuer.SetCondition(&object.Status.Conditions, inForce(object), cmp.Or(r.fault(ctx, object), trouble), r.Now())
	}
	if needsNewLook(err) { // what came first says nothing about the policy
		return reconcile.Result{RequeueAfter: time.Second}, nil
	}
	if !equality.Semantic.DeepEqual(stored, &object.Status) {
		// After a conflict, the newer version is on its way here.
		if failed := client.IgnoreNotFound(r.client.Status().Update(ctx, object)); !needsNewLook(failed) {
			err = cmp.Or(err, failed)
		}
	}
	if err != nil {
		return retry(err)
	}
	return reconcile.Result{RequeueAfter: wait}, nil
}

// claimPolicy reports whether this install writes a policy's Secret and conditions, and
// if not, when to look again. Two installs would each put their own verifier in a Secret.
// On a policy that has none they agree, so it needs no claim.
func (r *policyReconciler) claimPolicy(object *v1alpha1.PresentationPolicy) (ours bool, wait time.Duration) {
	status, now := &object.Status, r.Now()
	if object.Spec.SecretName == "" {
		status.Controller = v1alpha1.KeyController{}
		return true, 0
	}
	var askAgain time.Time
	if status.Controller, askAgain = issuer.Claim(status.Controller, r.Install, false, now); status.Controller.Name == r.Install {
		return true, 0
	}
	return false, askAgain.Sub(now)
}

const auditNotice = "The policy only audits: calls and pods that it refuses are let through"

func inForce(object *v1alpha1.PresentationPolicy) metav1.Condition {
	c := metav1.Condition{Type: v1alpha1.ConditionReady, Reason: v1alpha1.ReasonCompiled, Message: "The policy is in force", ObservedGeneration: object.Generation}
	if object.Spec.Mode == v1alpha1.ModeAudit {
		c.Message = auditNotice
	}
	return c
}

// fault finds what keeps a policy from accepting presentations.
func (r *policyReconciler) fault(ctx context.Context, object *v1alpha1.PresentationPolicy) *issuer.Fault {
	fault := r.specFault(ctx, object)
	if fault != nil && object.Spec.Mode == v1alpha1.ModeAudit {
		fault.Message += ". " + auditNotice
	}
	return fault
}

func (r *policyReconciler) specFault(ctx context.Context, object *v1alpha1.PresentationPolicy) *issuer.Fault {
	const stopped = "%v; until it is fixed the policy accepts no presentation"
	switch err := policy.Check(objects.Policy(object)); {
	case r.isPastBudget(ctx, object):
		return issuer.Faultf(v1alpha1.ReasonQuotaExceeded, stopped, policy.BudgetFault)
	case errors.Is(err, policy.ErrTrialRule):
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v. The verifier judges by the rest of the policy all the same", err)
	case err != nil:
		return issuer.Faultf(v1alpha1.ReasonInvalidSpec, stopped, err)
	}
	for i, trusted := range object.Spec.Issuers {
		if trusted.IssuerKeyRef == nil {
			continue
		}
		name, key := trusted.IssuerKeyRef.From(object.Namespace), &v1alpha1.IssuerKey{}
		err := r.client.Get(ctx, name, key)
		if err == nil {
			_, err = trust.PublishedKeys(objects.Key(key))
		}
		if err != nil {
			return issuer.Faultf(v1alpha1.ReasonIssuerNotReady, "spec.issuers[%d] admits no one until the IssuerKey %s is ready: %v", i, name, err)
		}
	}
	return nil
}
