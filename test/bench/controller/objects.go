package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
)

// The namespaces.
const (
	tenants = "default"
	others  = "kube-public"
)

func issuerKey() *v1alpha1.IssuerKey {
	return &v1alpha1.IssuerKey{
		ObjectMeta: metav1.ObjectMeta{Namespace: tenants, Name: "corp"},
		Spec:       v1alpha1.IssuerKeySpec{Rotation: v1alpha1.Rotation{PublishAhead: "0s"}},
	}
}

func credential(namespace, name string) *v1alpha1.SDCredential {
	return &v1alpha1.SDCredential{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec: v1alpha1.SDCredentialSpec{
			IssuerKeyRef: v1alpha1.IssuerKeyRef{Name: "corp"}, Type: "https://example.com/workload", ServiceAccountName: name,
			Claims: &apiextensionsv1.JSON{Raw: []byte(`{"team":"shop","roles":["read","refund"],"cost-center":"4711"}`)},
		},
	}
}

// secret is about as large as a credential's.
func secret(namespace, name string) *corev1.Secret {
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Data:       map[string][]byte{"credential": []byte(strings.Repeat(rand.Text(), 100))},
	}
}

func (b *bench) patch(object client.Object, patch string) error {
	return b.Client.Patch(b.ctx, object, client.RawPatch(types.MergePatchType, []byte(patch)))
}

// prepare leaves a ready key, and a policy that trusts it.
func (b *bench) prepare() error {
	key := issuerKey()
	if b.keyStores != "" {
		key.Spec.KeyStore = "vault"
	}
	policy := &v1alpha1.PresentationPolicy{ObjectMeta: key.ObjectMeta, Spec: v1alpha1.PresentationPolicySpec{
		Issuers:    []v1alpha1.TrustedIssuer{{IssuerKeyRef: &v1alpha1.IssuerKeyRef{Name: key.Name}}},
		KeyBinding: v1alpha1.KeyBinding{Required: new(false)},
	}}
	if err := errors.Join(b.Client.Create(b.ctx, key), b.Client.Create(b.ctx, policy), b.startController()); err != nil {
		return err
	}
	err := b.until(func() bool {
		return b.Client.Get(b.ctx, client.ObjectKeyFromObject(key), key) == nil && key.Status.ActiveKeyID != ""
	})
	localrun.End(b.controller)
	return err
}

// floor returns how many times a second a bare client creates a Secret and patches
// a status. The controller must be stopped.
func (b *bench) floor(prefix string, count int) (float64, error) {
	name := func(i int) string { return fmt.Sprint(prefix, i) }
	if err := b.each(count, func(i int) error { return b.Client.Create(b.ctx, credential(others, name(i))) }); err != nil {
		return 0, err
	}
	status := client.RawPatch(types.MergePatchType, []byte(`{"status":{"revision":1,"expiresAt":"2030-01-01T00:00:00Z","conditions":[`+
		`{"type":"Ready","status":"True","reason":"Issued","message":"","lastTransitionTime":"2030-01-01T00:00:00Z"}]}}`))
	start := time.Now()
	err := b.each(count, func(i int) error {
		return errors.Join(b.Client.Create(b.ctx, secret(others, name(i))), b.Client.Status().Patch(b.ctx, credential(others, name(i)), status))
	})
	rate := float64(count) / time.Since(start).Seconds()
	return rate, errors.Join(err, b.each(count, func(i int) error { return b.Client.Delete(b.ctx, credential(others, name(i))) }))
}
