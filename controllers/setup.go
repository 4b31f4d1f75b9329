// Package controllers keeps IssuerKeys, SDCredentials, StatusLists and
// PresentationPolicies as they should be.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
)

// Defaults of [Options].
const (
	DefaultReissueRate  = 100
	DefaultNamespaceCap = 250_000
	defaultListCapacity = 8192
)

// Options configure the controllers. A zero number stands for its default.
type Options struct {
	// PublicURL is where others reach the verifier, without a final slash.
	PublicURL string
	// VerifierURL is where guards reach it; PublicURL if empty.
	VerifierURL string
	// VerifierCA reads the authorities that guards are to trust; their system's if nil.
	VerifierCA func(context.Context) ([]byte, error)
	// ClusterDomain is the DNS domain of Services; cluster.local if empty.
	ClusterDomain string
	// ServiceCA is nil if policies' serviceNames get no certificates.
	ServiceCA ServiceCA
	// Namespaces are the only ones watched; all if empty.
	Namespaces []string
	// Install tells this install of the operator from others that watch the same
	// keys. Replicas of one install share it.
	Install string
	// ReissueRate is how many credentials a second move to a rotated key.
	ReissueRate float64
	// NamespaceCap is the most unexpired tokens of a namespace.
	NamespaceCap int
	// ListCapacity is the most tokens in a status list.
	ListCapacity int
	// KeyStores are the stores that IssuerKeys may name. Its Changed is the controllers' to set.
	KeyStores keystore.Options
	// Issuance is the endpoint at which pods fetch credentials; there is none if nil.
	Issuance *IssuanceOptions

	Now     func() time.Time
	Metrics prometheus.Registerer
}

// An operator is what the reconcilers share.
type operator struct {
	Options
	client *brake.Client // reads from the cache
	live   client.Reader
	events events.EventRecorder
	// unreadable reports whether the rights in a watched namespace are gone.
	unreadable func(namespace string) bool

	issuers   *issuers
	ledger    *ledger.Ledger
	contested *prometheus.CounterVec
	// standingBack holds the names of the keys that another install manages.
	standingBack sync.Map
	// expiries holds a *metav1.Time for each active SDCredential that has one, for the metrics.
	expiries sync.Map

	keyQueue, credentialQueue, listQueue *fairqueue.Queue
}

// Setup adds the controllers to a manager that was made with [ManagerOptions].
func Setup(ctx context.Context, mgr manager.Manager, options Options) error {
	options.ReissueRate = cmp.Or(options.ReissueRate, DefaultReissueRate)
	options.VerifierURL = cmp.Or(options.VerifierURL, options.PublicURL)
	options.ClusterDomain = cmp.Or(options.ClusterDomain, issuance.DefaultClusterDomain)
	options.Install = cmp.Or(options.Install, "default")
	cache, ok := mgr.GetCache().(*kubecache.Cache)
	if !ok {
		return errors.New("the manager was not made with ManagerOptions")
	}
	o := &operator{
		Options: options, client: brake.New(mgr.GetClient()), live: mgr.GetAPIReader(), events: mgr.GetEventRecorder("sdjwt-operator"),
		unreadable:      cache.Unreadable,
		issuers:         new(issuers),
		contested:       newContested(),
		keyQueue:        fairqueue.New("issuerkey", 3, options.Now),
		credentialQueue: fairqueue.New("sdcredential", namespaceWorkers, options.Now),
		listQueue:       fairqueue.New("statuslist", listWorkers/2, options.Now),
	}
	o.client.Contested = func(kind string) { o.contested.WithLabelValues(kind).Inc() }
	o.ledger = ledger.New(ledger.Options{
		Client: mgr.GetClient(), Live: o.live, PublicURL: o.PublicURL, Now: o.Now,
		ListCapacity: cmp.Or(o.ListCapacity, defaultListCapacity), NamespaceCap: cmp.Or(o.NamespaceCap, DefaultNamespaceCap),
		Key: o.keyForLedger, AllSeen: o.seesAllReceipts,
		ListChanged: o.listQueue.Soon, OwnerChanged: o.credentialQueue.Later, OwnerServed: o.credentialQueue.Soon,
	})
	if err := addIndexes(ctx, mgr.GetFieldIndexer()); err != nil {
		return err
	}
	cache.OnChange(func(namespace string) { o.readabilityChanged(ctx, namespace) })
	keys := &keyReconciler{operator: o}
	credentials := newCredentialReconciler(o, keys)
	return errors.Join(
		mgr.Add(o.keyQueue), mgr.Add(o.credentialQueue), mgr.Add(o.listQueue),
		keys.setup(mgr), credentials.setup(mgr), credentials.pods.setup(mgr), (&listReconciler{o}).setup(mgr),
		(&policyReconciler{operator: o}).setup(ctx, mgr),
		o.Metrics.Register(&gauges{o, mgr.Elected()}), o.Metrics.Register(credentials.issued), o.Metrics.Register(credentials.failures),
		o.Metrics.Register(o.contested), o.Metrics.Register(cache),
	)
}

func (o *Options) watches(namespace string) bool {
	return len(o.Namespaces) == 0 || slices.Contains(o.Namespaces, namespace)
}

func onQueue(queue *fairqueue.Queue, workers int) controller.Options {
	type limiter = workqueue.TypedRateLimiter[reconcile.Request]
	return controller.Options{
		MaxConcurrentReconciles: workers,
		NewQueue:                func(string, limiter) workqueue.TypedRateLimitingInterface[reconcile.Request] { return queue },
	}
}

// pollInterval is how often to look at a Secret that no watch shows, since it has
// no label of ours.
const pollInterval = 5 * time.Second

func nameIn(namespace, name string) types.NamespacedName {
	return types.NamespacedName{Namespace: namespace, Name: name}
}
