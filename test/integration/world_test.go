// Package integration runs the controllers and the verifier against a real API
// server, on a clock that the tests move.
package integration

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log/zap"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
)

var cluster *testcluster.Cluster

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

// A world is two namespaces with a clock, a controller and a verifier of their own.
type world struct {
	*testing.T
	home, tenant string // home is the default of every name without a slash
	options      controllers.Options
	resync       *time.Duration
	user         string // the controller's; an administrator if empty
	url          string // the verifier's
	metricsURL   string
	probeAddress string // the controller's; none if empty

	// With [withPods]: the endpoint's URL, a socket that outlives the controllers, and a pod's client.
	issuance string
	socket   *os.File
	client   *http.Client

	clock    atomic.Int64
	api      tap
	logs     lockedBuffer
	registry *prometheus.Registry
	running  *runningController // nil while it is stopped
	stop     func()
}

// newWorld starts a world that runs beside others.
func newWorld(t *testing.T, configure ...func(*world)) *world {
	t.Parallel()
	return startWorld(t, configure...)
}

// newClusterWorld starts a world whose controller and verifier watch the whole cluster, as the
// chart's do by default. It runs alone, and first removes what earlier tests have left.
func newClusterWorld(t *testing.T, configure ...func(*world)) *world {
	return startWorld(t, append([]func(*world){func(w *world) {
		w.options.Namespaces = nil
		for _, kind := range []client.ObjectList{&v1alpha1.SDCredentialList{}, &v1alpha1.IssuerKeyList{}, &v1alpha1.StatusListList{}, &v1alpha1.PresentationPolicyList{}} {
			for _, object := range w.listed(cluster.Client, kind) {
				if len(object.GetFinalizers()) > 0 {
					w.patch(object, "metadata: {finalizers: null}")
				}
				w.check(client.IgnoreNotFound(cluster.Client.Delete(t.Context(), object)))
			}
		}
	}}, configure...)...)
}

// startWorld is for a test that must run alone.
func startWorld(t *testing.T, configure ...func(*world)) *world {
	w := &world{T: t, home: cluster.Namespace(t), tenant: cluster.Namespace(t), stop: func() {}}
	w.clock.Store(time.Now().Unix())
	endpoints, metrics := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Listen("tcp", "127.0.0.1:0"))
	w.url, w.metricsURL = "http://"+endpoints.Addr().String(), "http://"+metrics.Addr().String()+"/metrics"
	w.options = controllers.Options{PublicURL: w.url, Namespaces: []string{w.home, w.tenant}, Now: w.now, ServerNow: w.now}
	for _, change := range configure {
		change(w)
	}
	t.Cleanup(func() {
		if t.Failed() {
			text := w.logs.String()
			t.Log(text[max(0, len(text)-4000):])
		}
	})
	t.Cleanup(w.background(func(ctx context.Context) error {
		return verifier.Run(ctx, cluster.Config, verifier.Options{HTTP: endpoints, Metrics: metrics, Namespaces: w.options.Namespaces, Now: w.now, Log: &w.logs})
	}))
	w.start()
	t.Cleanup(func() { w.stop() })
	return w
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) background(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := run(ctx); err != nil && ctx.Err() == nil {
			w.Error(err)
		}
	}()
	return func() { cancel(); <-done }
}

// start stops the controller if it runs, and starts a new one.
func (w *world) start() {
	w.stop()
	config := rest.CopyConfig(cluster.Config)
	config.Impersonate.UserName = w.user
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return tapped{&w.api, next} })
	options := must(controllers.ManagerOptions(w.options.Namespaces))
	options.Metrics.BindAddress, options.Controller.SkipNameValidation = "0", new(true)
	options.HealthProbeBindAddress = w.probeAddress
	options.Logger, options.Cache.SyncPeriod = zap.New(zap.WriteTo(&w.logs), zap.UseDevMode(true)), w.resync
	mgr := &runningController{Manager: must(manager.New(config, options)), namespaces: w.options.Namespaces, queues: map[string]*fairqueue.Queue{}}
	if w.socket != nil {
		w.options.Issuance.Listener = must(net.FileListener(w.socket))
	}
	if w.client != nil {
		w.client.CloseIdleConnections()
	}
	w.registry = prometheus.NewRegistry()
	w.options.Metrics = w.registry
	w.check(controllers.Setup(w.Context(), mgr, w.options))
	stop := w.background(mgr.Start)
	w.running, w.stop = mgr, func() { stop(); w.running = nil }
}

func (w *world) now() time.Time { return time.Unix(w.clock.Load(), 0) }

func (w *world) step(d time.Duration) { w.stepTo(w.now().Add(d)) }

func (w *world) stepTo(t time.Time) {
	w.Helper()
	if t.Before(w.now()) {
		w.Fatalf("%v is before the clock's %v", t, w.now())
	}
	w.clock.Store(t.Unix())
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
