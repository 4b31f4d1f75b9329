package verifier

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	liveReadTimeout    = 2 * time.Second
	liveReadsPerSecond = 20
)

func (w *watch) followNamespaces(ctx context.Context, cluster *rest.Config, options cache.Options) error {
	informer, err := w.cache.GetInformer(ctx, &corev1.Namespace{})
	if err != nil {
		return err
	}
	w.filled = append(w.filled, informer.HasSynced)
	paced := rest.CopyConfig(cluster)
	paced.QPS, paced.Burst, paced.RateLimiter = liveReadsPerSecond, liveReadsPerSecond, nil
	w.live, err = client.New(paced, client.Options{Scheme: options.Scheme, Mapper: options.Mapper})
	return err
}

// policyOf never takes the cache's word that a namespace is exempt. The API server
// asks only about those that opted in, so the cache is then most likely behind.
func (w *watch) policyOf(ctx context.Context, name string) (annotation string, optedIn bool, _ error) {
	if w.live == nil {
		return "", false, sdjwt.PolicyInvalid.Errorf("admission needs a verifier that watches the whole cluster; run it without --namespaces")
	}
	ctx, cancel := context.WithTimeout(ctx, liveReadTimeout)
	defer cancel()
	var err error
	for _, reader := range []client.Reader{w.cache, w.live} {
		var namespace corev1.Namespace
		err = reader.Get(ctx, types.NamespacedName{Name: name}, &namespace)
		if err == nil && namespace.Labels[v1alpha1.LabelAdmission] == "enabled" {
			return namespace.Annotations[v1alpha1.AnnotationPolicy], true, nil
		}
	}
	if err != nil {
		return "", false, sdjwt.Unavailable.Errorf("the verifier cannot read the pod's namespace")
	}
	return "", false, nil
}
