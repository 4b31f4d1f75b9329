package kubecache

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client/apiutil"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

const (
	beatInterval = time.Second
	beatTimeout  = 10 * time.Second
)

// A heartbeat asks for etcd's revision each second. A watch says nothing while all is quiet,
// and just as little when etcd was restored and has yet to reach the revision it waits for.
type heartbeat struct {
	client rest.Interface
	// namespaces are those to ask in. The first one answered last.
	namespaces []string
	revision   string

	mu        sync.Mutex
	feeds     []*feed
	history   history
	currentAt time.Time
}

// A history counts the events after which the cluster may not go on from what a feed has seen.
type history struct {
	outages  int // beats that failed
	restores int // times that the revision went back
}

func newHeartbeat(config *rest.Config, options cache.Options) (*heartbeat, error) {
	h := &heartbeat{namespaces: slices.Sorted(maps.Keys(options.DefaultNamespaces))}
	if len(h.namespaces) == 0 {
		h.namespaces = []string{metav1.NamespaceDefault}
	}
	var err error
	h.client, err = apiutil.RESTClientForGVK(v1alpha1.GroupVersion.WithKind("IssuerKey"), false, false, config, serializer.NewCodecFactory(options.Scheme), options.HTTPClient)
	return h, err
}

func (h *heartbeat) run(ctx context.Context, now func() time.Time) {
	for ticks := time.Tick(beatInterval); ; {
		h.beat(ctx, now())
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

func (h *heartbeat) beat(ctx context.Context, started time.Time) {
	h.mu.Lock()
	wasFollowing := h.following()
	h.mu.Unlock()
	revision, err := h.readRevision(ctx)

	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		if !apierrors.IsForbidden(err) {
			h.history.outages++
		}
		return
	}
	order, err := resourceversion.CompareResourceVersion(revision, h.revision)
	if err == nil && order < 0 {
		log.Log.Info("the cluster's revision went back, as after a restore of etcd; listing everything again", "from", h.revision, "to", revision)
		h.history.restores++
		for _, f := range h.feeds {
			f.endWatch()
		}
	}
	h.revision = revision
	if wasFollowing && h.following() {
		h.currentAt = started
	}
}

// following reports whether every feed that may read is watching. The caller holds mu.
func (h *heartbeat) following() bool {
	return len(h.feeds) > 0 && !slices.ContainsFunc(h.feeds, func(f *feed) bool { return f.watching.Load() == nil && !f.refused.Load() })
}

// readRevision lists a name that no object can have, which costs etcd one look-up.
func (h *heartbeat) readRevision(ctx context.Context) (_ string, err error) {
	ctx, cancel := context.WithTimeout(ctx, beatTimeout)
	defer cancel()
	for range h.namespaces {
		var list v1alpha1.IssuerKeyList
		request := h.client.Get().Namespace(h.namespaces[0]).Resource("issuerkeys").Param("fieldSelector", "metadata.name=-")
		if err = request.MaxRetries(0).Do(ctx).Into(&list); err == nil { // a retry would hide a short outage
			return list.ResourceVersion, nil
		}
		if !apierrors.IsForbidden(err) {
			break
		}
		h.namespaces = append(h.namespaces[1:], h.namespaces[0])
	}
	return "", err
}

func (h *heartbeat) add(f *feed) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.feeds = append(h.feeds, f)
}

func (h *heartbeat) past() history {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.history
}

// CurrentAt returns when the cache last knew that it was current: all its watches were open,
// and etcd answered. That is a second or two ago while all is well, and the zero time before
// the first listing. An unreadable namespace does not hold it back.
func (c *Cache) CurrentAt() time.Time {
	c.heartbeat.mu.Lock()
	defer c.heartbeat.mu.Unlock()
	return c.heartbeat.currentAt
}
