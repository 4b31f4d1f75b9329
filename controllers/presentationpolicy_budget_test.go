package controllers

import (
	"fmt"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

func TestThePolicyPastItsNamespacesBudgetSaysSoUntilThereIsRoom(t *testing.T) {
	w := newPolicyWorld(t)
	w.install("a")
	create := func(name string) *v1alpha1.PresentationPolicy {
		p := w.corp.Policy(name)
		p.Spec.Rule = `claims.team.matches('\\p{L}{190}')` // a fourth of the budget, nearly
		w.must(cluster.Client.Create(t.Context(), p))
		return p
	}
	for i := range 4 {
		w.policy = create(fmt.Sprint("older-", i))
		w.await(v1alpha1.ReasonCompiled, "in force")
	}
	older := w.policy
	w.policy = create("past")
	w.await(v1alpha1.ReasonQuotaExceeded, "past the limit of 32 MiB")
	w.must(cluster.Client.Delete(t.Context(), older))
	w.await(v1alpha1.ReasonCompiled, "in force")
}

func TestABrokenTrialRuleIsReportedAndStopsNothing(t *testing.T) {
	w := newPolicyWorld(t)
	w.install("a")
	w.policy.Spec.TrialRule = "claim.team == 'shop'"
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.await(v1alpha1.ReasonInvalidSpec, "spec.trialRule: line 1, column 1: undeclared reference to 'claim' (in container ''). The verifier judges by the rest")
}
