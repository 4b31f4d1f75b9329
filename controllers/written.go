package controllers

import (
	"sync"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// written keeps what the reconciler wrote for an SDCredential until the cache has
// it too. Without it, a lagging cache would have a credential signed twice.
type written struct {
	credentials, secrets sync.Map // by the SDCredential's name
}

func newer(a, b client.Object) bool {
	order, err := resourceversion.CompareResourceVersion(a.GetResourceVersion(), b.GetResourceVersion())
	return err == nil && order > 0
}

func (w *written) sawCredential(credential *v1alpha1.SDCredential) {
	credential.ManagedFields = nil
	w.credentials.Store(client.ObjectKeyFromObject(credential), credential)
}

// credential returns the later of cached and the one written.
func (w *written) credential(name types.NamespacedName, cached *v1alpha1.SDCredential) *v1alpha1.SDCredential {
	if value, ok := w.credentials.Load(name); ok && cached != nil && newer(value.(client.Object), cached) {
		return value.(*v1alpha1.SDCredential)
	}
	w.credentials.Delete(name)
	return cached
}

// sawSecret notes the Secret as the API server has it. It may be nil.
func (w *written) sawSecret(owner types.NamespacedName, secret *corev1.Secret) {
	if secret == nil {
		w.secrets.Delete(owner)
		return
	}
	secret.ManagedFields = nil
	w.secrets.Store(owner, secret)
}

// doubtSecret notes a write that may or may not have landed.
func (w *written) doubtSecret(owner types.NamespacedName) { w.secrets.Store(owner, nil) }

// secret returns the later of cached and the one written, unless only the API
// server can tell.
func (w *written) secret(owner types.NamespacedName, cached *corev1.Secret) (_ *corev1.Secret, sure bool) {
	value, ok := w.secrets.Load(owner)
	last, _ := value.(*corev1.Secret)
	switch {
	case ok && (last == nil || cached == nil || last.Name != cached.Name):
		return nil, false
	case ok && newer(last, cached):
		return last, true
	}
	w.secrets.Delete(owner)
	return cached, true
}

// echoesCredential reports whether the cache has just caught up with a write of ours, which
// then needs neither keeping nor another pass.
func (w *written) echoesCredential(cached client.Object) bool {
	return echoes(&w.credentials, client.ObjectKeyFromObject(cached), cached)
}

// echoesSecret is [written.echoesCredential] for an owner's Secret.
func (w *written) echoesSecret(owner types.NamespacedName, cached client.Object) bool {
	return echoes(&w.secrets, owner, cached)
}

func echoes(writes *sync.Map, name types.NamespacedName, cached client.Object) bool {
	value, _ := writes.Load(name)
	last, ok := value.(client.Object)
	return ok && last.GetResourceVersion() == cached.GetResourceVersion() && writes.CompareAndDelete(name, value)
}

func (w *written) forget(owner types.NamespacedName) {
	w.credentials.Delete(owner)
	w.secrets.Delete(owner)
}
