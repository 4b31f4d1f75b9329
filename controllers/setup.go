// Package controllers keeps IssuerKeys, SDCredentials, StatusLists and
// PresentationPolicies as they should be.
package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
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

	Now func() time.Time
	// ServerNow is the API server's clock. If nil, that is read from the stamps on writes.
	ServerNow func() time.Time
	Metrics   prometheus.Registerer
}

// An operator is what the reconcilers share.
type operator struct {
	Options
	install issuerkey.Install
	client  *brake.Client // reads from the cache
	live    client.Reader
	events  events.EventRecorder
	// unreadable reports whether the rights in a watched namespace are gone.
	unreadable func(namespace string) bool

	ledger     *ledger.Ledger
	keys       memory[keyRecord]
	remembered memory[credentialRecord]
	// gates keep a key store that is slow or hangs from holding more than a few workers, and a
	// large rollout from making it throttle.
	gates *fairqueue.Gates

	issued, failures, contested          *prometheus.CounterVec
	keyQueue, credentialQueue, listQueue *fairqueue.Queue
}

const (
	// namespaceWorkers is about as many writes as an API server takes well at once.
	namespaceWorkers = 16
	// keyStoreCalls is how many credentials are signed at once in one key store.
	keyStoreCalls = namespaceWorkers / 2
	// reconcileTimeout leaves room for two calls that take as long as an API server allows.
	reconcileTimeout = 2 * time.Minute
)

// Setup adds the controllers to a manager that was made with [ManagerOptions].
func Setup(ctx context.Context, mgr manager.Manager, options Options) error {
	options.ReissueRate = cmp.Or(options.ReissueRate, DefaultReissueRate)
	options.VerifierURL = cmp.Or(options.VerifierURL, options.PublicURL)
	options.ClusterDomain = cmp.Or(options.ClusterDomain, issuance.DefaultClusterDomain)
	options.NamespaceCap = cmp.Or(options.NamespaceCap, DefaultNamespaceCap)
	options.Install = cmp.Or(options.Install, "default")
	watched, ok := mgr.GetCache().(*kubecache.Cache)
	if !ok {
		return errors.New("the manager was not made with ManagerOptions")
	}
	o := &operator{
		Options: options, client: brake.New(mgr.GetClient()), live: mgr.GetAPIReader(), events: mgr.GetEventRecorder("sdjwt-operator"),
		unreadable:      watched.Unreadable,
		install:         issuerkey.Install{PublicURL: options.PublicURL, Namespaces: options.Namespaces, Stores: options.KeyStores.Stores},
		gates:           fairqueue.NewGates(keyStoreCalls),
		keyQueue:        fairqueue.New("issuerkey", namespaceWorkers/2, options.Now),
		credentialQueue: fairqueue.New("sdcredential", namespaceWorkers, options.Now),
		listQueue:       fairqueue.New("statuslist", namespaceWorkers, options.Now),
	}
	o.issued, o.failures, o.contested = newCounters()
	o.client.Contested = func(kind string) { o.contested.WithLabelValues(kind).Inc() }
	o.ledger = ledger.New(ledger.Options{
		Client: mgr.GetClient(), Live: o.live, PublicURL: o.PublicURL, Now: o.Now, ServerNow: o.ServerNow,
		ListCapacity: cmp.Or(o.ListCapacity, defaultListCapacity), NamespaceCap: o.NamespaceCap,
		Key: o.keyForLedger, AllSeen: o.seesAllReceipts,
		ListChanged: o.listQueue.Soon, OwnerChanged: o.credentialQueue.Later, OwnerServed: o.resume,
	})
	if err := addIndexes(ctx, mgr.GetFieldIndexer()); err != nil {
		return err
	}
	watched.OnChange(func(namespace string) { o.readabilityChanged(ctx, namespace) })
	pods := &podIssuer{operator: o}
	credentials := &credentialReconciler{o, pods, rate.NewLimiter(rate.Limit(o.ReissueRate), max(1, int(o.ReissueRate)))}
	return errors.Join(
		mgr.Add(o.keyQueue), mgr.Add(o.credentialQueue), mgr.Add(o.listQueue),
		(&keyReconciler{operator: o}).setup(mgr), credentials.setup(mgr), pods.setup(mgr), (&listReconciler{o}).setup(mgr),
		(&policyReconciler{operator: o}).setup(ctx, mgr),
		o.Metrics.Register(&gauges{o, mgr.Elected()}), o.Metrics.Register(o.issued), o.Metrics.Register(o.failures),
		o.Metrics.Register(o.contested), o.Metrics.Register(watched), o.addReadyCheck(ctx, mgr),
	)
}

// addReadyCheck keeps a replica from being ready, and so a rollout from going on, until it has
// listed each kind. A standby does that too.
func (o *operator) addReadyCheck(ctx context.Context, mgr manager.Manager) error {
	kinds := []client.Object{
		&v1alpha1.IssuerKey{}, &v1alpha1.SDCredential{}, &v1alpha1.StatusList{}, &v1alpha1.PresentationPolicy{}, &corev1.Secret{}, &corev1.ConfigMap{},
	}
	if len(o.Namespaces) == 0 {
		kinds = append(kinds, &corev1.Namespace{})
	}
	informers := make([]cache.Informer, len(kinds))
	for i, kind := range kinds {
		var err error
		if informers[i], err = mgr.GetCache().GetInformer(ctx, kind, cache.BlockUntilSynced(false)); err != nil {
			return err
		}
	}
	return mgr.AddReadyzCheck("cache", func(*http.Request) (err error) {
		if i := slices.IndexFunc(informers, func(informer cache.Informer) bool { return !informer.HasSynced() }); i >= 0 {
			err = fmt.Errorf("it has yet to list every %s", reflect.TypeOf(kinds[i]).Elem().Name())
		} else if len(o.Namespaces) > 0 && !slices.ContainsFunc(o.Namespaces, func(namespace string) bool { return !o.unreadable(namespace) }) {
			err = errors.New("it can read none of --namespaces")
		}
		if err != nil {
			mgr.GetLogger().Info("The controller is not ready; if that lasts, check its rights", "cause", err.Error())
		}
		return err
	})
}

func (o *operator) watches(namespace string) bool { return o.install.Watches(namespace) }

// resume wakes an SDCredential, and its pods' requests, when what they wait for has ended.
func (o *operator) resume(name types.NamespacedName) {
	o.remembered.ifPresent(name, (*credentialRecord).wakeRequests)
	o.credentialQueue.Soon(name)
}

func (o *operator) warn(object client.Object, news *metav1.Condition) {
	if news != nil {
		o.events.Eventf(object, nil, corev1.EventTypeWarning, news.Reason, "Reconcile", "%s", news.Message)
	}
}

func onQueue(queue *fairqueue.Queue) controller.Options {
	type limiter = workqueue.TypedRateLimiter[reconcile.Request]
	return controller.Options{
		MaxConcurrentReconciles: queue.Workers,
		ReconciliationTimeout:   reconcileTimeout,
		NewQueue:                func(string, limiter) workqueue.TypedRateLimitingInterface[reconcile.Request] { return queue },
	}
}

// pollInterval is how often to look at a Secret that no watch shows, since it has
// no label of ours.
const pollInterval = 5 * time.Second

func nameIn(namespace, name string) types.NamespacedName {
	return types.NamespacedName{Namespace: namespace, Name: name}
}

// triage parts an error into what to report and what to retry. An [issuer.Fault] waits for a
// person or a watch event, so it goes into a condition and is not retried. Any other error is.
func triage(err error) (*issuer.Fault, error) {
	if o, ok := errors.AsType[*issuer.Fault](err); ok || err == nil {
		return o, nil
	}
	if errors.Is(err, brake.ErrContested) {
		return issuer.Faultf(v1alpha1.ReasonContested, "%v", err), err
	}
	return issuer.Faultf(v1alpha1.ReasonWriteFailed, "%v; this is retried", err), err
}

// retry is the result of a reconcile that ended with err. A write that the brake holds
// back is tried again as soon as it may be.
func retry(err error) (reconcile.Result, error) {
	if held, ok := errors.AsType[*brake.Error](err); ok {
		return reconcile.Result{RequeueAfter: held.Wait}, nil
	}
	return reconcile.Result{}, err
}

// needsNewLook reports whether the facts were out of date, because another writer came first.
func needsNewLook(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || errors.Is(err, errKeyChanged) || errors.Is(err, errSecretChanged)
}
