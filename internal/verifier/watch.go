package verifier

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/objects"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/webhook"
)

// A watch keeps the endpoints' policies, keys and lists in step with the cluster. They
// stay as last seen while the API server is away.
type watch struct {
	cache  *kubecache.Cache
	filled []toolscache.InformerSynced
	ready  atomic.Bool
	began  time.Time
	// live reads namespaces. It is nil if only some namespaces are watched.
	live client.Reader
}

// connect sets the informers up. They run once the cache is started.
func (w *watch) connect(ctx context.Context, cluster *rest.Config, namespaces []string, endpoints webhook.Options) error {
	options, err := cacheOptions(namespaces)
	if err != nil {
		return err
	}
	if w.cache, err = kubecache.New(cluster, options); err != nil {
		return err
	}
	deletePolicy := func(name bundle.Name) {
		endpoints.Policies.Delete(name)
		endpoints.Verdicts.Forget(name.Namespace, name.Name)
	}
	err = errors.Join(
		follow(ctx, w, &v1alpha1.PresentationPolicy{}, objects.Policy, endpoints.Policies.Put, deletePolicy),
		follow(ctx, w, &v1alpha1.IssuerKey{}, objects.Key, endpoints.Cluster.SetKey, endpoints.Cluster.DeleteKey),
		follow(ctx, w, &v1alpha1.StatusList{}, objects.List, endpoints.Cluster.SetList, endpoints.Cluster.DeleteList),
	)
	if err == nil && len(namespaces) == 0 {
		err = w.followNamespaces(ctx, cluster, options)
	}
	return err
}

// cacheOptions name the kinds outright, so that a verifier can start, and wait, while
// the API server is down.
func cacheOptions(namespaces []string) (cache.Options, error) {
	scheme, mapper := runtime.NewScheme(), meta.NewDefaultRESTMapper(nil)
	for kind, plural := range map[string]string{"IssuerKey": "issuerkeys", "PresentationPolicy": "presentationpolicies", "StatusList": "statuslists"} {
		resource := v1alpha1.GroupVersion.WithResource(plural)
		mapper.AddSpecific(v1alpha1.GroupVersion.WithKind(kind), resource, resource, meta.RESTScopeNamespace)
	}
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Namespace"), meta.RESTScopeRoot)
	options := cache.Options{Scheme: scheme, Mapper: mapper, ReaderFailOnMissingInformer: true, DefaultTransform: trim}
	if len(namespaces) > 0 {
		options.DefaultNamespaces = map[string]cache.Config{}
		for _, namespace := range namespaces {
			options.DefaultNamespaces[namespace] = cache.Config{}
		}
	}
	return options, errors.Join(v1alpha1.AddToScheme(scheme), corev1.AddToScheme(scheme))
}

// trim drops what the verifier never reads.
func trim(value any) (any, error) {
	if list, ok := value.(*v1alpha1.StatusList); ok {
		list.Spec.Records = nil
	}
	if object, ok := value.(client.Object); ok {
		object.SetManagedFields(nil)
	}
	return value, nil
}

// follow hands each change of one kind to set or remove.
func follow[T client.Object, R any](ctx context.Context, w *watch, kind T, read func(T) R, set func(R), remove func(bundle.Name)) error {
	informer, err := w.cache.GetInformer(ctx, kind)
	if err != nil {
		return err
	}
	registration, err := informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{
		AddFunc:    func(object any) { set(read(object.(T))) },
		UpdateFunc: func(_, object any) { set(read(object.(T))) },
		DeleteFunc: func(object any) {
			if name, err := toolscache.DeletionHandlingObjectToName(object); err == nil {
				remove(bundle.Name(name))
			}
		},
	})
	if err == nil {
		w.filled = append(w.filled, registration.HasSynced)
	}
	return err
}

// age returns how long ago the cluster was last known to be as the endpoints have it. The first
// listing counts too, so that a verifier is not stale in the second after it becomes ready.
func (w *watch) age() time.Duration {
	return min(time.Since(w.cache.CurrentAt()), time.Since(w.began))
}

func (w *watch) awaitFilled(ctx context.Context) error {
	if toolscache.WaitForCacheSync(ctx.Done(), w.filled...) {
		w.ready.Store(true)
		log.FromContext(ctx).Info("the verifier is ready")
	}
	return nil
}
