//go:build e2e

package chart

import (
	"fmt"
	"strings"
	"testing"

	authorizationv1 "k8s.io/api/authorization/v1"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

const (
	controller = "system:serviceaccount:sdjwt-system:sdjwt-operator-controller"
	verifier   = "system:serviceaccount:sdjwt-system:sdjwt-operator-verifier"
)

// A right is asked of the API server. Its resource is RESOURCE[.GROUP][/SUBRESOURCE].
type right struct {
	granted                               bool
	user, verb, resource, namespace, name string
}

func (c cluster) check(t *testing.T, rights []right) {
	t.Helper()
	for _, r := range rights {
		asked := &authorizationv1.ResourceAttributes{Verb: r.verb, Namespace: r.namespace, Name: r.name}
		asked.Resource, asked.Subresource, _ = strings.Cut(r.resource, "/")
		asked.Resource, asked.Group, _ = strings.Cut(asked.Resource, ".")
		// The authorizer learns of a binding a moment later, so a table starts with what is granted.
		testcluster.Eventually(t, func() error {
			review := authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{User: r.user, ResourceAttributes: asked}}
			must(t, c.Client.Create(t.Context(), &review))
			if review.Status.Allowed != r.granted {
				return fmt.Errorf("want %+v", r)
			}
			return nil
		})
	}
}

func TestRights(t *testing.T) {
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart)
	for _, role := range []string{"view", "edit", "admin"} {
		// No controller manager runs here, so this binds what it would aggregate.
		name := c.kubectl.Run(t, "get", "clusterroles", "-o", "jsonpath={.items[*].metadata.name}",
			"-l", "app.kubernetes.io/name=sdjwt-operator,rbac.authorization.k8s.io/aggregate-to-"+role+"=true")
		c.kubectl.Run(t, "create", "rolebinding", role, "--clusterrole", name, "--user", role)
	}
	const webhooks = "validatingwebhookconfigurations.admissionregistration.k8s.io"
	rights := []right{
		{true, verifier, "watch", "statuslists.sdjwt.dev", "", ""},
		{true, controller, "update", "statuslists.sdjwt.dev", "shop", ""},
		{true, controller, "update", webhooks, "", release},
		{true, controller, "create", "tokenreviews.authentication.k8s.io", "", ""},
		{true, controller, "get", "pods", "shop", "billing-0"},
		{false, controller, "list", "pods", "shop", ""},
		{true, "view", "list", "sdcredentials.sdjwt.dev", "default", ""},
		{true, "edit", "create", "sdcredentials.sdjwt.dev", "default", ""},
		{true, "admin", "create", "issuerkeys.sdjwt.dev", "default", ""},
		{false, controller, "update", webhooks, "", "another"},
		{false, controller, "update", "mutatingwebhookconfigurations.admissionregistration.k8s.io", "", "another"},
		{false, controller, "update", "leases.coordination.k8s.io", "kube-system", "sdjwt-operator-controller"},
		{false, controller, "patch", "configmaps", namespace, "another"},
		{false, verifier, "get", "secrets", namespace, "sdjwt-operator-verifier-ca"},
		{false, verifier, "list", "secrets", "shop", ""},
		{false, verifier, "list", "sdcredentials.sdjwt.dev", "shop", ""},
		{false, "view", "create", "sdcredentials.sdjwt.dev", "default", ""},
		{false, "edit", "patch", "issuerkeys.sdjwt.dev", "default", ""},
	}
	for _, user := range []string{"view", "edit", "admin", verifier} {
		for _, verb := range []string{"create", "update", "patch", "delete"} {
			for _, resource := range []string{"statuslists.sdjwt.dev", "sdcredentials.sdjwt.dev/status", "issuerkeys.sdjwt.dev/status", "presentationpolicies.sdjwt.dev/status"} {
				rights = append(rights, right{false, user, verb, resource, "default", ""})
			}
		}
	}
	c.check(t, rights)
}

func TestALimitedInstallHasNoRightElsewhere(t *testing.T) {
	limited := "--set=namespaces={default,sdjwt-system},crds.install=false"
	for _, o := range parse(t, template.Run(t, limited, everything)) {
		if o.GetNamespace() == "" {
			t.Errorf("the %s %s is cluster-wide", o.GetKind(), o.GetName())
		}
	}
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart, "--set=namespaces={default}")
	c.check(t, []right{
		{true, controller, "list", "secrets", "default", ""},
		{true, verifier, "list", "issuerkeys.sdjwt.dev", "default", ""},
		{true, controller, "create", "secrets", namespace, "sdjwt-operator-verifier-tls"},
		{false, controller, "create", "secrets", namespace, ""},
		{false, controller, "get", "secrets", namespace, "redis"},
		{false, controller, "list", "secrets", "kube-system", ""},
		{false, controller, "get", "namespaces", "default", "default"},
		{false, verifier, "list", "issuerkeys.sdjwt.dev", "", ""},
	})
}
