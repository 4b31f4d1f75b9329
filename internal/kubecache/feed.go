package kubecache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apimachinery/pkg/watch"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/log"
)

const (
	// A refusal is believed once it has lasted for patience. An API server that has just
	// started refuses everything for a moment, until it has loaded the Roles.
	patience = 2 * time.Second
	// A failed call is made again after one or two times retryPause, and one for an
	// unreadable namespace after retryInterval.
	retryPause    = 500 * time.Millisecond
	retryInterval = 5 * time.Second
)

// errListAgain makes an informer start over with a listing, without logging an error.
var errListAgain = apierrors.NewResourceExpired("the watch cannot go on where it ended")

// A feed lists and watches one kind for an informer, which makes one call at a time. It
// retries failures itself, since the informer would back off for up to a minute.
type feed struct {
	cache  *Cache
	source toolscache.ListerWatcherWithContext
	store  toolscache.Store

	synced    bool       // the informer has had a listing
	madeUp    bool       // its last listing was an empty one that the API server did not give
	watched   bool       // a watch has followed that listing
	listedIn  history    // as it was before that listing
	refusedIn *namespace // nil while the informer's store is current

	// The heartbeat reads these.
	watching atomic.Pointer[openWatch]
	refused  atomic.Bool // refusedIn is set
}

func (c *Cache) newInformer(source toolscache.ListerWatcher, kind runtime.Object, resync time.Duration, indexers toolscache.Indexers) toolscache.SharedIndexInformer {
	f := &feed{cache: c, source: toolscache.ToListerWatcherWithContext(source)}
	informer := toolscache.NewSharedIndexInformer(listThenWatch{&toolscache.ListWatch{ListWithContextFunc: f.list, WatchFuncWithContext: f.watch}}, kind, resync, indexers)
	f.store = informer.GetStore()
	c.heartbeat.add(f)
	return informer
}

// listThenWatch turns off streamed listings, so that every listing goes through [feed.list].
type listThenWatch struct{ *toolscache.ListWatch }

func (listThenWatch) IsWatchListSemanticsUnSupported() bool { return true }

// list takes a refused first listing as empty, so that the cache syncs. A later one waits,
// since an empty answer would then tell the informer that every object was deleted.
func (f *feed) list(ctx context.Context, options metav1.ListOptions) (list runtime.Object, err error) {
	first := !f.synced
	options.ResourceVersion = "" // the newest, since what the informer last saw may be from before a restore
	mayPass := func(err error) bool { return options.Continue == "" || !apierrors.IsResourceExpired(err) }
	err = f.retry(ctx, first, mayPass, func() error {
		if options.Continue == "" {
			f.watched, f.listedIn = false, f.cache.heartbeat.past()
		}
		list, err = f.source.ListWithContext(ctx, options)
		return err
	})
	switch {
	case err == nil:
		f.synced, f.madeUp = true, false
		if f.refusedIn != nil {
			f.refusedIn.lastRead.Store(new(time.Now()))
		}
	case first && f.refusedIn != nil:
		f.synced, f.madeUp = true, true
		return &metav1.List{}, nil
	}
	return list, err
}

// watch goes on from the last event only if the API server has been there all along. After
// an outage etcd may have been restored, and may use the same revisions for other changes.
func (f *feed) watch(ctx context.Context, options metav1.ListOptions) (watcher watch.Interface, err error) {
	if f.madeUp || f.outdated() {
		return nil, errListAgain
	}
	err = f.retry(ctx, false, apierrors.IsTooManyRequests, func() error {
		wasRefused := f.refusedIn != nil && err != nil
		if watcher, err = f.source.WatchWithContext(ctx, options); err == nil && wasRefused {
			watcher.Stop() // only a listing shows when the store has caught up with what it missed
			return errListAgain
		}
		return err
	})
	switch {
	case err != nil:
		if !f.watched && ctx.Err() == nil && !errors.Is(err, errListAgain) { // else the listing will say what is wrong
			log.Log.Error(err, "the cluster can be listed, but not watched")
		}
		return nil, errListAgain
	case !f.watched:
		f.awaitStored(ctx, options.ResourceVersion)
	}
	open := &openWatch{watcher, f}
	if f.watching.Store(open); f.outdated() {
		open.Stop()
		return nil, errListAgain
	}
	if f.watched = true; f.refusedIn != nil {
		f.refused.Store(false)
		f.refusedIn.feedRestored()
		f.refusedIn = nil
	}
	return open, nil
}

// outdated lets a listing have its first watch in spite of failed beats. Otherwise a slow
// API server would get one listing after another, and never a watch.
func (f *feed) outdated() bool {
	past := f.cache.heartbeat.past()
	return past.restores != f.listedIn.restores || f.watched && past.outages != f.listedIn.outages
}

// An openWatch tells its feed when it is stopped, as the informer does with one that has ended.
type openWatch struct {
	watch.Interface
	feed *feed
}

func (w *openWatch) Stop() {
	w.feed.watching.CompareAndSwap(w, nil)
	w.Interface.Stop()
}

func (f *feed) endWatch() {
	if open := f.watching.Load(); open != nil {
		open.Stop()
	}
}

// retry repeats a call while its failure may pass, or a namespace refuses it. It marks that
// namespace once the refusal is believed, and with giveUp then returns the refusal.
func (f *feed) retry(ctx context.Context, giveUp bool, mayPass func(error) bool, call func() error) error {
	seldom := rate.Sometimes{Interval: time.Minute}
	for refusedSince := time.Now(); ; {
		err, pause := call(), wait.Jitter(retryPause, 1)
		switch n := f.cache.refusedBy(err); {
		case err == nil || n == nil && !mayPass(err):
			return err
		case n == nil:
			refusedSince = time.Now()
			seldom.Do(func() { log.Log.Error(err, "the cluster cannot be read; trying again each second") })
		case f.refusedIn != nil || time.Since(refusedSince) >= patience:
			if !f.refused.Swap(true) {
				f.refusedIn = n
				n.feedRefused(err)
			}
			if giveUp {
				return err
			}
			pause = retryInterval
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		case <-f.cache.stopped:
			return err
		}
	}
}

// awaitStored waits until the informer has moved a listing from its queue to its store.
func (f *feed) awaitStored(ctx context.Context, version string) {
	// A store tells its version only with client-go's AtomicFIFO on. Otherwise the timeout is the wait.
	_ = wait.PollUntilContextTimeout(ctx, 5*time.Millisecond, retryInterval, true, func(context.Context) (bool, error) {
		return f.store.LastStoreSyncResourceVersion() == version, nil
	})
}

// refusedBy returns the namespace that an error forbids, or nil. controller-runtime does not
// tell an informer its namespace, but the API server names it, whichever authorizer refused.
func (c *Cache) refusedBy(err error) *namespace {
	if apierrors.IsForbidden(err) {
		for name, n := range c.namespaces {
			if strings.Contains(err.Error(), fmt.Sprintf("in the namespace %q", name)) {
				return n
			}
		}
	}
	return nil
}
