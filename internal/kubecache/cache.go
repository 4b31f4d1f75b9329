// Package kubecache is the controller's and the verifier's cache of the cluster. It is
// back within seconds of an outage, lists again when etcd may have been restored, and
// knows when it was last current.
//
// In an install that is limited to some namespaces, it goes on when one of them cannot be
// read, as happens when a namespace is deleted and takes its Roles along.
// Such a namespace is unreadable, which is not the same as empty: no deletion is reported
// for its objects, and reading one from the cache fails with Forbidden.
package kubecache

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// A Cache is a controller-runtime cache that syncs although some of its DefaultNamespaces
// are forbidden. It is also a Prometheus collector, which reports them.
type Cache struct {
	cache.Cache
	// Now is the clock of [Cache.CurrentAt]. Set it before [Cache.Start].
	Now func() time.Time

	heartbeat  *heartbeat
	namespaces map[string]*namespace
	// stopped ends the retries of a listing, which client-go gives no context that ends.
	stopped chan struct{}
}

// New returns a cache. Its scheme must know IssuerKeys, and its user may list them.
func New(config *rest.Config, options cache.Options) (_ *Cache, err error) {
	c := &Cache{Now: time.Now, namespaces: map[string]*namespace{}, stopped: make(chan struct{})}
	for name := range options.DefaultNamespaces {
		c.namespaces[name] = &namespace{name: name}
	}
	options.NewInformer = c.newInformer
	if options.HTTPClient, err = newHTTPClient(config); err != nil {
		return nil, err
	}
	if c.heartbeat, err = newHeartbeat(config, options); err != nil {
		return nil, err
	}
	c.Cache, err = cache.New(config, options)
	return c, err
}

// ForManager is [New] as a manager's NewCache option.
func ForManager(config *rest.Config, options cache.Options) (cache.Cache, error) {
	return New(config, options)
}

// Start runs the informers until ctx ends.
func (c *Cache) Start(ctx context.Context) error {
	defer close(c.stopped)
	go c.heartbeat.run(ctx, c.Now)
	return c.Cache.Start(ctx)
}

// Unreadable reports whether the API server refuses this process some kind of object in a
// namespace that it should watch. What the cache holds of that namespace may be out of date.
func (c *Cache) Unreadable(name string) bool {
	n := c.namespaces[name]
	return n != nil && n.unreadable()
}

// OnChange has changed called whenever [Cache.Unreadable] has a new answer for a namespace.
// Call it before [Cache.Start].
func (c *Cache) OnChange(changed func(namespace string)) {
	for name, n := range c.namespaces {
		n.changed = func() { changed(name) }
	}
}

// Get fails with Forbidden in an unreadable namespace.
func (c *Cache) Get(ctx context.Context, key client.ObjectKey, object client.Object, options ...client.GetOption) error {
	if err := c.checkReadable(ctx, key.Namespace); err != nil {
		return err
	}
	return c.Cache.Get(ctx, key, object, options...)
}

// List fails with Forbidden in an unreadable namespace. A list of all namespaces does not
// fail, and holds what was last seen of that one.
func (c *Cache) List(ctx context.Context, list client.ObjectList, options ...client.ListOption) error {
	if err := c.checkReadable(ctx, new(client.ListOptions).ApplyOptions(options).Namespace); err != nil {
		return err
	}
	return c.Cache.List(ctx, list, options...)
}

// checkReadable waits for a namespace that is coming back. Its kinds arrive one by one, and
// the events of the first must not be answered while the others still look absent.
func (c *Cache) checkReadable(ctx context.Context, name string) error {
	if !c.Unreadable(name) {
		return nil
	}
	n := c.namespaces[name]
	err := wait.PollUntilContextCancel(ctx, 20*time.Millisecond, true, func(context.Context) (bool, error) { return !n.returning(), nil })
	if err != nil || !n.unreadable() {
		return err
	}
	return apierrors.NewForbidden(schema.GroupResource{Resource: "namespaces"}, name,
		errors.New("the operator may not read it; restore the namespace and its Roles, or take it out of --namespaces"))
}

var readable = prometheus.NewDesc("sdjwt_namespace_readable",
	"1 if this process may read a namespace of --namespaces, or else 0.", []string{"namespace"}, nil)

// Describe implements [prometheus.Collector].
func (c *Cache) Describe(out chan<- *prometheus.Desc) { out <- readable }

// Collect implements [prometheus.Collector].
func (c *Cache) Collect(out chan<- prometheus.Metric) {
	for name, n := range c.namespaces {
		value := 1.0
		if n.unreadable() {
			value = 0
		}
		out <- prometheus.MustNewConstMetric(readable, prometheus.GaugeValue, value, name)
	}
}
