// Package brake slows the writes to an object that keep failing, or that something else
// keeps undoing.
//
// A work queue's backoff is not enough for that, since every watch event passes it by,
// and a write to a status is such an event. So the brake sits where the writes are. It
// goes by real time, as the load on an API server does.
package brake

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
)

var (
	// One object takes 20 writes at once, and after those one a second.
	fights   = backoff.Policy{Free: 20, First: time.Second, Max: time.Second, Decay: time.Second}
	failures = backoff.Policy{First: 100 * time.Millisecond, Max: time.Minute, Decay: 2 * time.Minute}
)

// ErrContested is why a write waits although none has failed.
var ErrContested = errors.New("something else keeps changing it, so its writes are slowed; look for a sync tool or an admission rule that writes to it")

// An Error is a write that failed, or was not tried. While a failure is backed off from,
// each write gets its text, so that a status which quotes it stays as it is.
type Error struct {
	error
	// Wait is how long until the next write is let through.
	Wait time.Duration
}

func (e *Error) Unwrap() error { return e.error }

type target struct {
	kind   string
	name   types.NamespacedName
	status bool
}

type history struct {
	writes     backoff.Streak
	generation int64 // that those were made at

	failures backoff.Streak
	failure  error
	version  string // of the object that could not be written
}

// A Client brakes Create, Update, Patch and Delete, and the writes of a status.
type Client struct {
	client.Client
	// Contested is told the kind of each write that waits with [ErrContested].
	Contested func(kind string)

	now       func() time.Time
	mu        sync.Mutex
	histories map[target]history
	swept     time.Time
}

// New wraps a client.
func New(c client.Client) *Client {
	return &Client{Client: c, Contested: func(string) {}, now: time.Now, histories: map[target]history{}}
}

func targetOf(object client.Object, status bool) target {
	return target{reflect.TypeOf(object).Elem().Name(), client.ObjectKeyFromObject(object), status}
}

// Held returns the error that a write of object would get without being tried, or nil.
// It saves the work of preparing that write.
func (c *Client) Held(object client.Object) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.held(targetOf(object, false), object)
}

// held lets a write through at once if someone has edited the object's spec, or has
// changed the object since it was refused.
func (c *Client) held(t target, object client.Object) error {
	h, now := c.histories[t], c.now()
	if wait := failures.Wait(h.failures, now); wait > 0 && h.version == object.GetResourceVersion() {
		return &Error{h.failure, wait}
	}
	if wait := fights.Wait(h.writes, now); wait > 0 && h.generation == object.GetGeneration() {
		c.Contested(t.kind)
		return &Error{ErrContested, wait}
	}
	return nil
}

func (c *Client) write(ctx context.Context, object client.Object, status bool, do func() error) error {
	if object.GetName() == "" { // a review, which stores nothing
		return do()
	}
	t, version, generation := targetOf(object, status), object.GetResourceVersion(), object.GetGeneration()
	c.mu.Lock()
	err := c.held(t, object)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	err = do()

	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now()
	c.sweep(now)
	h := c.histories[t]
	if h.generation != generation {
		h.writes = backoff.Streak{}
	}
	writes := fights.Add(h.writes, now)
	if err == nil || isRace(err) {
		c.histories[t] = history{writes: writes, generation: generation}
		return err
	}
	h = history{writes, generation, failures.Add(h.failures, now), err, version}
	c.histories[t] = h
	wait := failures.Wait(h.failures, now)
	log.FromContext(ctx).Error(err, "A write failed", "kind", t.kind, "retryAfter", wait.String())
	return &Error{err, wait}
}

// isRace reports whether another writer came first, which is no failure.
func isRace(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsNotFound(err)
}

// sweep forgets what no longer holds a write back.
func (c *Client) sweep(now time.Time) {
	if now.Sub(c.swept) < time.Second {
		return
	}
	c.swept = now
	maps.DeleteFunc(c.histories, func(_ target, h history) bool { return fights.Over(h.writes, now) && failures.Over(h.failures, now) })
}

// Create implements [client.Writer].
func (c *Client) Create(ctx context.Context, object client.Object, options ...client.CreateOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Create(ctx, object, options...) })
}

// Update implements [client.Writer].
func (c *Client) Update(ctx context.Context, object client.Object, options ...client.UpdateOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Update(ctx, object, options...) })
}

// Patch implements [client.Writer].
func (c *Client) Patch(ctx context.Context, object client.Object, patch client.Patch, options ...client.PatchOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Patch(ctx, object, patch, options...) })
}

// Delete implements [client.Writer].
func (c *Client) Delete(ctx context.Context, object client.Object, options ...client.DeleteOption) error {
	return c.write(ctx, object, false, func() error { return c.Client.Delete(ctx, object, options...) })
}

// Status implements [client.StatusClient].
func (c *Client) Status() client.SubResourceWriter { return statusWriter{c.Client.Status(), c} }

type statusWriter struct {
	client.SubResourceWriter
	brake *Client
}

func (w statusWriter) Update(ctx context.Context, object client.Object, options ...client.SubResourceUpdateOption) error {
	return w.brake.write(ctx, object, true, func() error { return w.SubResourceWriter.Update(ctx, object, options...) })
}

func (w statusWriter) Patch(ctx context.Context, object client.Object, patch client.Patch, options ...client.SubResourcePatchOption) error {
	return w.brake.write(ctx, object, true, func() error { return w.SubResourceWriter.Patch(ctx, object, patch, options...) })
}
