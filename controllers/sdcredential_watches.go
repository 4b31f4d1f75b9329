package controllers

import (
	"context"
	"maps"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

func (r *credentialReconciler) setup(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).Named("sdcredential").
		Watches(&v1alpha1.SDCredential{}, onChange(r.credentialChanged)).
		Watches(&corev1.Secret{}, onChange(r.secretChanged)).
		Watches(&corev1.ConfigMap{}, onChange(r.configMapChanged))
	if len(r.Namespaces) == 0 {
		b = b.Watches(&corev1.Namespace{}, onChange(r.namespaceChanged))
	}
	return b.WithOptions(onQueue(r.credentialQueue)).Complete(r)
}

// A change is a watch event. One of before and after may be nil.
type change struct {
	name          types.NamespacedName
	before, after client.Object
	// routine is set for what the first listing or a resync reports.
	routine bool
}

func onChange(handle func(context.Context, change)) handler.EventHandler {
	type queue = workqueue.TypedRateLimitingInterface[reconcile.Request]
	return handler.Funcs{
		CreateFunc: func(ctx context.Context, e event.CreateEvent, _ queue) {
			handle(ctx, change{name: client.ObjectKeyFromObject(e.Object), after: e.Object, routine: e.IsInInitialList})
		},
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, _ queue) {
			handle(ctx, change{client.ObjectKeyFromObject(e.ObjectNew), e.ObjectOld, e.ObjectNew, e.ObjectOld.GetResourceVersion() == e.ObjectNew.GetResourceVersion()})
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, _ queue) {
			handle(ctx, change{name: client.ObjectKeyFromObject(e.Object), before: e.Object})
		},
	}
}

func (r *credentialReconciler) credentialChanged(ctx context.Context, c change) {
	before, _ := c.before.(*v1alpha1.SDCredential)
	after, _ := c.after.(*v1alpha1.SDCredential)
	echo := r.noteCached(c.name, after)
	gone := before != nil && (after == nil || after.UID != before.UID)
	if gone {
		r.ledger.Deleted(ledger.Owner{NamespacedName: c.name, UID: before.UID})
	}
	if gone || before != nil && outputOf(before) != outputOf(after) {
		r.wakeWriters(ctx, outputOf(before), nil)
	}
	statusOnly := before != nil && !gone && before.Generation == after.Generation && maps.Equal(before.Annotations, after.Annotations)
	// What pods are offered depends on the status, so its echo counts for them.
	if statusOnly && !c.routine && echo && after.Spec.Holder.Binding != v1alpha1.BindingPod {
		return
	}
	if c.routine || statusOnly {
		r.credentialQueue.Later(c.name)
	} else {
		r.credentialQueue.Soon(c.name)
	}
}

// noteCached keeps the metrics up to date, and reports whether the cache has just caught up with a
// write of ours, which then needs neither keeping nor another pass. cached is nil if it is gone.
func (r *credentialReconciler) noteCached(name types.NamespacedName, cached *v1alpha1.SDCredential) (echo bool) {
	r.remembered.update(name, func(c *credentialRecord) {
		c.expiresAt = nil
		if cached == nil {
			return
		}
		if cached.Spec.State == v1alpha1.StateActive && cached.DeletionTimestamp == nil {
			c.expiresAt = cached.Status.ExpiresAt
		}
		c.cachedVersion = cached.ResourceVersion
		echo = c.credential != nil && c.credential.ResourceVersion == cached.ResourceVersion
		if echo {
			c.credential = nil
		}
	})
	return echo
}

// echoesSecret is that report for an owner's Secret.
func (r *credentialReconciler) echoesSecret(owner types.NamespacedName, cached client.Object) (echo bool) {
	r.remembered.ifPresent(owner, func(c *credentialRecord) {
		c.cachedSecretVersion = cached.GetResourceVersion()
		echo = c.secret != nil && c.secret.ResourceVersion == cached.GetResourceVersion()
		if echo {
			c.secret = nil
		}
	})
	return echo
}

func (r *credentialReconciler) secretChanged(ctx context.Context, c change) {
	if c.routine {
		return
	}
	r.wake(ctx, r.credentialQueue.Soon, using(usesSecret, c.name))
	r.wakeWriters(ctx, c.name, c.after)
}

// wakeWriters adds the credentials that name a Secret, but for the one whose own write
// this version is. secret is nil if the name has become free.
func (r *credentialReconciler) wakeWriters(ctx context.Context, name types.NamespacedName, secret client.Object) {
	writers, err := r.writersOf(ctx, name)
	logUnlisted(ctx, err)
	for i := range writers {
		if writer := client.ObjectKeyFromObject(&writers[i]); secret == nil {
			r.credentialQueue.Soon(writer)
		} else if !r.echoesSecret(writer, secret) {
			r.credentialQueue.Later(writer)
		}
	}
}

func (r *credentialReconciler) configMapChanged(ctx context.Context, c change) {
	if !c.routine {
		r.wake(ctx, r.credentialQueue.Soon, using(usesConfigMap, c.name))
	}
}

func (r *credentialReconciler) namespaceChanged(ctx context.Context, c change) {
	if c.before != nil && c.after != nil && !maps.Equal(c.before.GetLabels(), c.after.GetLabels()) {
		r.wake(ctx, r.credentialQueue.Soon, client.InNamespace(c.name.Name))
	}
}

// readabilityChanged wakes all that depends on a key in a namespace, whether or not that key is known.
func (o *operator) readabilityChanged(ctx context.Context, namespace string) {
	for key := range o.keys.all {
		if key.Namespace == namespace {
			o.ledger.Wake(key)
		}
	}
	o.wakeIf(ctx, func(c *v1alpha1.SDCredential) bool {
		return c.Spec.IssuerKeyRef.From(c.Namespace).Namespace == namespace
	})
}

// wakeIf adds the credentials that match as background work.
func (o *operator) wakeIf(ctx context.Context, matches func(*v1alpha1.SDCredential) bool) {
	credentials, err := o.credentials(ctx)
	logUnlisted(ctx, err)
	for i := range credentials {
		if matches(&credentials[i]) {
			o.credentialQueue.Later(client.ObjectKeyFromObject(&credentials[i]))
		}
	}
}

// wake adds the credentials that match to their queue.
func (o *operator) wake(ctx context.Context, add func(types.NamespacedName), match client.ListOption) {
	credentials, err := o.credentials(ctx, match)
	logUnlisted(ctx, err)
	for i := range credentials {
		add(client.ObjectKeyFromObject(&credentials[i]))
	}
}

// logUnlisted is for reads of the cache, which fail only while it stops.
func logUnlisted(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		log.FromContext(ctx).Error(err, "Listing dependants failed")
	}
}
