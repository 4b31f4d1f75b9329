package controllers

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
)

// ManagerOptions returns the scheme and the cache that the controllers need.
func ManagerOptions(namespaces []string) (manager.Options, error) {
	scheme := runtime.NewScheme()
	ours, oursErr := labels.Parse(v1alpha1.LabelUse)
	if err := errors.Join(clientgoscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme), oursErr); err != nil {
		return manager.Options{}, err
	}
	options := cache.Options{
		DefaultTransform: slim,
		ByObject: map[client.Object]cache.ByObject{
			&corev1.Secret{}:    {Label: ours},
			&corev1.ConfigMap{}: {Label: labels.SelectorFromSet(labels.Set{v1alpha1.LabelUse: v1alpha1.UseClaims})},
		},
	}
	if len(namespaces) > 0 {
		options.DefaultNamespaces = map[string]cache.Config{}
		for _, namespace := range namespaces {
			options.DefaultNamespaces[namespace] = cache.Config{}
		}
	}
	return manager.Options{Scheme: scheme, Cache: options, NewCache: kubecache.ForManager}, nil
}

// These annotations take the place of a Secret's data in the cache, where a map of their
// own would cost more than they do. No real annotation can have such a name.
const (
	cachedDigest   = "(digest)"
	cachedServices = "(services)"
	cachedChain    = "(chain)"
	cachedChainEnd = "(chain's end)"
)

// usualLabels are those of most credentials' Secrets, which share this map in the cache.
// The cache hands out copies, so nothing writes to it.
var usualLabels = map[string]string{v1alpha1.LabelUse: v1alpha1.UseCredential}

// slim drops what the controllers do not read from the cache. Of Secrets, only the
// sources of claims keep their data, so no token and no private key is cached.
func slim(object any) (any, error) {
	if o, ok := object.(client.Object); ok && o.GetManagedFields() != nil {
		o.SetManagedFields(nil)
	}
	switch o := object.(type) {
	case *corev1.Secret:
		if o.Labels[v1alpha1.LabelUse] != v1alpha1.UseClaims {
			keepDigest(o)
		}
		if maps.Equal(o.Labels, usualLabels) {
			o.Labels = usualLabels
		}
	case *v1alpha1.SDCredential:
		delete(o.Annotations, corev1.LastAppliedConfigAnnotation)
	}
	return object, nil
}

// keepDigest replaces a Secret's data by digests of the operator's own entries and of
// their token's certificates. What others have added counts for nothing.
func keepDigest(secret *corev1.Secret) {
	if secret.Annotations[cachedDigest] != "" {
		return
	}
	own := issuance.OwnEntries(secret.Data)
	if digest := servicesDigest(secret.Data); digest != "" {
		metav1.SetMetaDataAnnotation(&secret.ObjectMeta, cachedServices, digest)
	}
	secret.Data = nil
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, cachedDigest, string(receipt.DigestOf(own)))
	if chain, end := issuance.ChainOf(own); chain != "" {
		secret.Annotations[cachedChain], secret.Annotations[cachedChainEnd] = chain, end.Format(time.RFC3339)
	}
}

// uses is an index by the objects that one depends on, each as in [use].
const uses = "uses"

func use(kind string, name types.NamespacedName) string { return kind + "/" + name.String() }

// Kinds in the index.
const (
	usesKey       = "key"
	usesSecret    = "secret"
	usesConfigMap = "configmap"
	usesOutput    = "output"
	usesList      = "list"
)

func using(kind string, name types.NamespacedName) client.ListOption {
	return client.MatchingFields{uses: use(kind, name)}
}

func addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		indexer.IndexField(ctx, &v1alpha1.SDCredential{}, uses, usedByCredential),
		indexer.IndexField(ctx, &v1alpha1.IssuerKey{}, uses, usedByKey),
		indexer.IndexField(ctx, &corev1.Secret{}, uses, usedBySecret),
	)
}

func usedByCredential(object client.Object) []string {
	c := object.(*v1alpha1.SDCredential)
	used := []string{use(usesKey, c.Spec.IssuerKeyRef.From(c.Namespace))}
	if output := outputOf(c); output.Name != c.Name { // or else it is found by name, which takes no memory
		used = append(used, use(usesOutput, output))
	}
	for _, source := range c.Spec.ClaimsFrom {
		if ref := source.SecretKeyRef; ref != nil {
			used = append(used, use(usesSecret, nameIn(c.Namespace, ref.Name)))
		}
		if ref := source.ConfigMapKeyRef; ref != nil {
			used = append(used, use(usesConfigMap, nameIn(c.Namespace, ref.Name)))
		}
	}
	return used
}

func usedByKey(object client.Object) []string {
	key := object.(*v1alpha1.IssuerKey)
	used := []string{use(usesSecret, issuerkey.SecretName(key))}
	if key.Spec.Import != nil {
		used = append(used, use(usesSecret, nameIn(key.Namespace, key.Spec.Import.SecretName)))
	}
	return used
}

func usedBySecret(object client.Object) (used []string) {
	if r, err := receipt.Peek(object.GetAnnotations()[receipt.Annotation]); err == nil {
		for _, entry := range r.Entries {
			used = append(used, use(usesList, nameIn(r.Key().Namespace, entry.List)))
		}
	}
	return used
}

func outputOf(c *v1alpha1.SDCredential) types.NamespacedName {
	return nameIn(c.Namespace, cmp.Or(c.Spec.SecretName, c.Name))
}

// credentials lists from the cache without copying. Do not change the result.
func (o *operator) credentials(ctx context.Context, options ...client.ListOption) ([]v1alpha1.SDCredential, error) {
	var list v1alpha1.SDCredentialList
	err := o.client.List(ctx, &list, append(options, client.UnsafeDisableDeepCopy)...)
	return list.Items, err
}

// writersOf returns the SDCredentials that name a Secret as theirs.
func (o *operator) writersOf(ctx context.Context, secret types.NamespacedName) ([]v1alpha1.SDCredential, error) {
	writers, err := o.credentials(ctx, using(usesOutput, secret))
	namesake, findErr := find[v1alpha1.SDCredential](ctx, o.client, secret)
	if namesake != nil && outputOf(namesake) == secret {
		writers = append(writers, *namesake)
	}
	return writers, errors.Join(err, findErr)
}

// find returns nil for an object that does not exist.
func find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, from client.Reader, name types.NamespacedName) (P, error) {
	object := P(new(T))
	if err := from.Get(ctx, name, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}
