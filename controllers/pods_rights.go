package controllers

import (
	"context"
	"sync"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

// rightsMemory is how long a right is taken to last once it was seen.
const rightsMemory = time.Hour

// podRights finds out whether the controller may check pods, so that Ready does not wait for
// one to fail. An install that is limited to namespaces often may not.
type podRights struct {
	client client.Writer
	seenAt sync.Map // time.Time, by namespace
}

// lack returns nil unless the API server says that a right is missing.
func (r *podRights) lack(ctx context.Context, namespace string, now time.Time) *issuer.Fault {
	if seenAt, ok := r.seenAt.Load(namespace); ok && now.Sub(seenAt.(time.Time)) < rightsMemory {
		return nil
	}
	for _, right := range []authorizationv1.ResourceAttributes{
		{Verb: "create", Group: authenticationv1.GroupName, Resource: "tokenreviews"},
		{Verb: "get", Resource: "pods", Namespace: namespace},
	} {
		review := &authorizationv1.SelfSubjectAccessReview{Spec: authorizationv1.SelfSubjectAccessReviewSpec{ResourceAttributes: &right}}
		if err := r.client.Create(ctx, review); err != nil {
			log.FromContext(ctx).Error(err, "Cannot ask whether the controller may check pods")
			return nil
		}
		if !review.Status.Allowed {
			return issuer.Faultf(v1alpha1.ReasonNoEndpoint,
				"The controller may not %s %s, so it cannot check pods; the chart gives it that right with issuance.enabled", right.Verb, right.Resource)
		}
	}
	r.seenAt.Store(namespace, now)
	return nil
}
