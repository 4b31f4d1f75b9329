package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

// claim reports whether this install manages an IssuerKey, and keeps key's
// status.controller up to date. A key that is nil, since it is gone, is anyone's.
func (o *operator) claim(ctx context.Context, name types.NamespacedName, key *v1alpha1.IssuerKey) (ours bool, err error) {
	if key == nil {
		o.standingBack.Delete(name)
		return true, nil
	}
	stored := key.Status.Controller
	wanted, askAgain := issuer.Claim(stored, o.Install, o.missesTenants(key), o.Now())
	if wanted.Name != o.Install {
		o.standBack(ctx, name, key)
		o.keyQueue.At(name, askAgain)
	}
	if !equality.Semantic.DeepEqual(wanted, stored) {
		claimed := key.DeepCopy()
		claimed.Status.Controller = wanted
		switch err := o.client.Status().Update(ctx, claimed); {
		case err == nil:
			*key = *claimed
		case apierrors.IsConflict(err) || stored.Name != "" && stored.Name != o.Install:
			return false, fmt.Errorf("writing status.controller: %w", err)
		default: // no other install has the key, so it signs on
			log.FromContext(ctx).Error(err, "Writing status.controller failed")
		}
	}
	if wanted.Name == o.Install {
		o.standingBack.Delete(name)
	}
	return wanted.Name == o.Install, nil
}

func (o *Options) missesTenants(key *v1alpha1.IssuerKey) bool {
	return len(o.Namespaces) > 0 && slices.ContainsFunc(key.Spec.Grants, func(g v1alpha1.Grant) bool {
		return g.NamespaceSelector != nil || slices.ContainsFunc(g.Namespaces, func(namespace string) bool { return !o.watches(namespace) })
	})
}

func (o *operator) standBack(ctx context.Context, name types.NamespacedName, key *v1alpha1.IssuerKey) {
	o.issuers.set(name, nil)
	if _, told := o.standingBack.Swap(name, nil); told {
		return
	}
	message := fmt.Sprintf("The install in %s stands back from this key, since another install of the operator, in %s, manages it. "+
		"Remove one of them, or give each its own --namespaces", o.Install, key.Status.Controller.Name)
	log.FromContext(ctx).Info(message)
	o.events.Eventf(key, nil, corev1.EventTypeWarning, v1alpha1.ReasonManagedElsewhere, "Reconcile", "%s", message)
}
