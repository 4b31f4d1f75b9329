package controllers

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/interceptor"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

func TestAPolicysConditionFollowsItsSpecAndItsKeys(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, err := testcluster.Start()
	must(err)
	defer func() { must(cluster.Stop()) }()
	options, err := ManagerOptions(nil)
	must(err)
	options.Metrics.BindAddress, options.Controller.SkipNameValidation = "0", new(true)
	mgr, err := manager.New(cluster.Config, options)
	must(err)
	must(setupPresentationPolicies(mgr, time.Now))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- mgr.Start(ctx) }()
	defer func() { stop(); must(<-ended) }()

	corp := testissuer.New(t, cluster.Namespace(t), "corp", time.Now)
	policy := corp.Policy("p")
	policy.Namespace, policy.Spec.Issuers[0].IssuerKeyRef.Namespace = cluster.Namespace(t), corp.Namespace
	await := func(status metav1.ConditionStatus, reason, message string) {
		t.Helper()
		testcluster.Eventually(t, func() error {
			must(cluster.Client.Get(ctx, client.ObjectKeyFromObject(policy), policy))
			c := meta.FindStatusCondition(policy.Status.Conditions, v1alpha1.ConditionReady)
			if c == nil || c.Status != status || c.Reason != reason || !strings.Contains(c.Message, message) ||
				c.ObservedGeneration != policy.Generation || policy.Status.ObservedGeneration != policy.Generation {
				return fmt.Errorf("got %+v, want %s", policy.Status, reason)
			}
			return nil
		})
	}
	must(cluster.Client.Create(ctx, policy))
	await(metav1.ConditionFalse, v1alpha1.ReasonIssuerNotReady, "not found")
	must(cluster.Client.Create(ctx, corp.Object()))
	await(metav1.ConditionFalse, v1alpha1.ReasonIssuerNotReady, "published no key")
	corp.PublishKeys(cluster.Client)
	await(metav1.ConditionTrue, v1alpha1.ReasonCompiled, "in force")

	readOnly := &policyReconciler{interceptor.NewClient(cluster.Client, interceptor.Funcs{
		SubResourceUpdate: func(context.Context, client.Client, string, client.Object, ...client.SubResourceUpdateOption) error {
			return errors.New("a status that has not changed was written")
		},
	}), time.Now}
	_, err = readOnly.Reconcile(ctx, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(policy)})
	must(err)

	policy.Spec.Rule = "claim.team == 'shop'"
	must(cluster.Client.Update(ctx, policy))
	await(metav1.ConditionFalse, v1alpha1.ReasonInvalidSpec, "spec.rule: line 1, column 1: undeclared reference to 'claim'")
	policy.Spec.Rule, policy.Spec.Headers = "", map[string]string{strings.Repeat("é", 40_000): "team"}
	must(cluster.Client.Update(ctx, policy))
	await(metav1.ConditionFalse, v1alpha1.ReasonInvalidSpec, "spec.headers")
}
