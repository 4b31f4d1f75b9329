package kubecache

import (
	"context"
	"fmt"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apimachinery/pkg/watch"
	toolscache "k8s.io/client-go/tools/cache"
)

const (
	// A refusal is believed once it has lasted for patience. An API server that has just
	// started refuses everything for a moment, until it has loaded the Roles.
	patience      = 2 * time.Second
	retryInterval = 5 * time.Second
)

// errListAgain makes an informer start over with a listing, without logging an error.
var errListAgain = apierrors.NewResourceExpired("the namespace was unreadable")

// A feed lists and watches one kind in one namespace for an informer, which makes one call
// at a time. It retries refusals itself, since the informer would back off for up to a minute.
type feed struct {
	cache  *Cache
	source toolscache.ListerWatcherWithContext
	store  toolscache.Store

	synced    bool       // the informer has had a listing
	madeUp    bool       // its last listing was an empty one that the API server did not give
	refusedIn *namespace // nil while the informer's store is current
}

func (c *Cache) newInformer(source toolscache.ListerWatcher, kind runtime.Object, resync time.Duration, indexers toolscache.Indexers) toolscache.SharedIndexInformer {
	f := &feed{cache: c, source: toolscache.ToListerWatcherWithContext(source)}
	informer := toolscache.NewSharedIndexInformer(listThenWatch{&toolscache.ListWatch{ListWithContextFunc: f.list, WatchFuncWithContext: f.watch}}, kind, resync, indexers)
	f.store = informer.GetStore()
	return informer
}

// listThenWatch turns off streamed listings, so that every listing goes through [feed.list].
type listThenWatch struct{ *toolscache.ListWatch }

func (listThenWatch) IsWatchListSemanticsUnSupported() bool { return true }

// list takes a refused first listing as empty, so that the cache syncs. A later one waits,
// since an empty answer would then tell the informer that every object was deleted.
func (f *feed) list(ctx context.Context, options metav1.ListOptions) (list runtime.Object, err error) {
	first := !f.synced
	err = f.retryRefusals(ctx, first, func() error {
		if f.refusedIn != nil {
			options.ResourceVersion = "" // the newest, not whatever the API server has cached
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

func (f *feed) watch(ctx context.Context, options metav1.ListOptions) (watcher watch.Interface, err error) {
	if f.madeUp {
		return nil, errListAgain
	}
	attempts := 0
	err = f.retryRefusals(ctx, false, func() error {
		attempts++
		watcher, err = f.source.WatchWithContext(ctx, options)
		return err
	})
	switch {
	case f.refusedIn != nil && attempts > 1:
		// Only a listing shows when the store has caught up with what it missed.
		if err == nil {
			watcher.Stop()
		}
		return nil, errListAgain
	case f.refusedIn != nil && err == nil:
		f.awaitStored(ctx, options.ResourceVersion)
		f.refusedIn.feedRestored()
		f.refusedIn = nil
	}
	return watcher, err
}

// retryRefusals repeats a call while it is forbidden, and marks the namespace once that
// is believed. With giveUp it then returns the refusal.
func (f *feed) retryRefusals(ctx context.Context, giveUp bool, call func() error) error {
	for start := time.Now(); ; {
		err := call()
		n := f.cache.refusedBy(err)
		if n == nil {
			return err
		}
		if f.refusedIn == nil && time.Since(start) >= patience {
			f.refusedIn = n
			n.feedRefused(err)
		}
		pause := patience / 4
		if f.refusedIn != nil {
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
		order, err := resourceversion.CompareResourceVersion(f.store.LastStoreSyncResourceVersion(), version)
		return err == nil && order >= 0, nil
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
