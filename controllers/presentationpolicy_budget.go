package controllers

import (
	"context"
	"slices"
	"sync"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
)

// policyCharges remembers what each policy asks of its namespace's budget, since learning
// that takes a compilation. The zero value is empty.
type policyCharges struct {
	byNamespace sync.Map // of map[policyVersion]policy.Charge, each replaced whole
}

type policyVersion struct {
	uid        types.UID
	generation int64
}

// pastBudget takes all policies of a namespace, and names those that the verifier has no room for.
func (c *policyCharges) pastBudget(namespace string, policies []v1alpha1.PresentationPolicy) []string {
	stored, _ := c.byNamespace.Load(namespace)
	known, _ := stored.(map[policyVersion]policy.Charge)
	current, charges := map[policyVersion]policy.Charge{}, []policy.Charge{}
	for i := range policies {
		version := policyVersion{policies[i].UID, policies[i].Generation}
		charge, ok := known[version]
		if !ok {
			charge = policy.ChargeOf(objects.Policy(&policies[i]))
		}
		if current[version] = charge; charge.Cost > 0 {
			charges = append(charges, charge)
		}
	}
	if c.byNamespace.Store(namespace, current); len(current) == 0 {
		c.byNamespace.Delete(namespace)
	}
	return policy.PastBudget(charges)
}

func (r *policyReconciler) neighbours(ctx context.Context, object client.Object) []v1alpha1.PresentationPolicy {
	var policies v1alpha1.PresentationPolicyList
	logUnlisted(ctx, r.client.List(ctx, &policies, client.InNamespace(object.GetNamespace()), client.UnsafeDisableDeepCopy))
	return policies.Items
}

func (r *policyReconciler) isPastBudget(ctx context.Context, object client.Object) bool {
	return slices.Contains(r.charges.pastBudget(object.GetNamespace(), r.neighbours(ctx, object)), object.GetName())
}

// misinformed returns the policies of an object's namespace whose condition is wrong about the budget.
func (r *policyReconciler) misinformed(ctx context.Context, object client.Object) (requests []reconcile.Request) {
	policies := r.neighbours(ctx, object)
	past := r.charges.pastBudget(object.GetNamespace(), policies)
	for i := range policies {
		ready := meta.FindStatusCondition(policies[i].Status.Conditions, v1alpha1.ConditionReady)
		if ready != nil && (ready.Reason == v1alpha1.ReasonQuotaExceeded) != slices.Contains(past, policies[i].Name) {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&policies[i])})
		}
	}
	return requests
}
