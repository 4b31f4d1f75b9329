// Package verifier is RFC 9901's verifier: all that judges a presentation. This
// package is its server, which watches the cluster and serves the endpoints, the
// probes and the metrics.
//
// Start at policy's Judge, the one verdict. webhook turns requests into calls of it,
// trust and fetch find keys and status lists, and replay refuses a second use. guard
// stands before a service, where local runs the same Judge on a policy's bundle.
package verifier

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/sync/errgroup"
	"k8s.io/client-go/rest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/logqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/replay/redisstore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/trust"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/verdict"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/webhook"
)

// Defaults of [Options].
const (
	MemoryStore        = "memory"
	DefaultMaxInFlight = 512
)

// Options describe a verifier. One of HTTP and HTTPS is required, and the rest optional.
type Options struct {
	// Each listener is served if it is set.
	HTTP, HTTPS, Probes, Metrics net.Listener
	// TLSDir holds tls.crt and tls.key, for HTTPS.
	TLSDir string
	// Namespaces are the only ones to watch; all if empty.
	Namespaces []string

	// ReplayStore is [MemoryStore] or the URL of a Redis.
	ReplayStore   string
	RedisPassword string
	// SentinelPassword is RedisPassword if it is empty.
	SentinelPassword string
	ReplayCapacity   int

	// AllowPrivate are addresses that outside issuers may have, beside public ones.
	AllowPrivate []netip.Prefix
	// Roots are trusted for outside issuers and Redis; the system's if nil.
	Roots *x509.CertPool

	MaxInFlight int
	// Log gets the verdicts, as lines of JSON. No verdict waits for it.
	Log io.Writer
	Now func() time.Time
}

// Run serves until ctx ends, lets the requests under way finish, and closes the
// listeners. The endpoints answer 503 until the cluster has been read. Several verifiers
// can run in one process.
func Run(ctx context.Context, cluster *rest.Config, o Options) error {
	defer o.closeListeners()
	if o.HTTP == nil && o.HTTPS == nil {
		return errors.New("there is nothing to serve on; give --https-listen or --http-listen")
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	o.MaxInFlight = cmp.Or(o.MaxInFlight, DefaultMaxInFlight)
	store, storeTasks, closeStore, err := o.openStore()
	if err != nil {
		return fmt.Errorf("--replay-store: %w", err)
	}
	defer closeStore()

	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	log, queued := o.Log.(*logqueue.Writer)
	if !queued {
		log = logqueue.New(cmp.Or(o.Log, io.Discard))
		defer log.Close()
	}
	registry.MustRegister(log)
	verdicts := verdict.NewRecorder(registry, slog.New(slog.NewJSONHandler(log, nil)))
	defer verdicts.Flush()
	group, ctx := errgroup.WithContext(ctx)
	keys, watch := trust.NewCluster(), &watch{began: time.Now()}
	endpoints := webhook.Options{
		Policies:    policy.NewSet(policy.Environment{Cluster: keys, Fetch: fetch.NewClient(o.AllowPrivate, o.Roots), Replay: store, Now: o.Now, Age: watch.age}),
		PolicyOf:    watch.policyOf,
		Ready:       watch.ready.Load,
		Age:         watch.age,
		Stopping:    ctx.Done(),
		Cluster:     keys,
		MaxInFlight: o.MaxInFlight,
		Verdicts:    verdicts,
		Registry:    registry,
	}
	if err := watch.connect(ctx, countingErrors(cluster, registry, len(o.Namespaces) > 0), o.Namespaces, endpoints); err != nil {
		return err
	}
	keys.Unreadable = watch.cache.Unreadable
	registry.MustRegister(watch.cache, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sdjwt_verifier_age_seconds", Help: "How long ago this verifier last knew that it was current.",
	}, func() float64 { return watch.age().Seconds() }))

	tasks, err := o.servers(webhook.New(endpoints), probes(endpoints.Ready), registry)
	if err != nil {
		return err
	}
	for _, task := range slices.Concat(tasks, storeTasks, []task{watch.cache.Start, watch.awaitFilled}) {
		group.Go(func() error { return task(ctx) })
	}
	return group.Wait()
}

func (o *Options) openStore() (_ replay.Store, _ []task, closeStore func(), _ error) {
	if cmp.Or(o.ReplayStore, MemoryStore) == MemoryStore {
		return replay.NewMemory(cmp.Or(o.ReplayCapacity, replay.DefaultCapacity), o.Now), nil, func() {}, nil
	}
	store, err := redisstore.New(redisstore.Options{
		URL: o.ReplayStore, Password: o.RedisPassword, SentinelPassword: o.SentinelPassword, Roots: o.Roots,
		MaxCalls: o.MaxInFlight - o.MaxInFlight/4, // the rest is for requests that have no need of Redis
	}, o.Now)
	return store, []task{store.Run}, func() { _ = store.Close() }, err // nothing is buffered
}

func (o *Options) closeListeners() {
	for _, listener := range []net.Listener{o.HTTP, o.HTTPS, o.Probes, o.Metrics} {
		if listener != nil {
			_ = listener.Close() // it may be closed already
		}
	}
}
