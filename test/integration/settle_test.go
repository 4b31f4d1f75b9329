package integration

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/util/sets"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/fairqueue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/kubecache"
)

// A runningController is a manager that keeps the work queues which are added to it.
type runningController struct {
	manager.Manager
	namespaces []string
	queues     map[string]*fairqueue.Queue
}

func (c *runningController) Add(runnable manager.Runnable) error {
	if queue, ok := runnable.(*fairqueue.Queue); ok {
		c.queues[queue.Name] = queue
	}
	return c.Manager.Add(runnable)
}

// idle reports whether no queue has work, and how many reconciles each has started.
func (c *runningController) idle() (bool, map[string]int) {
	all, started := true, map[string]int{}
	for name, queue := range c.queues {
		idle, count := queue.Idle()
		all, started[name] = all && idle, count
	}
	return all, started
}

// watchedKinds returns the kinds that start reconciles, by the name of their queue if they have one.
func watchedKinds() map[string]client.ObjectList {
	return map[string]client.ObjectList{
		"issuerkey": &v1alpha1.IssuerKeyList{}, "sdcredential": &v1alpha1.SDCredentialList{}, "statuslist": &v1alpha1.StatusListList{},
		"": &corev1.SecretList{},
	}
}

// listed returns nothing of a namespace that the reader may not read.
func (w *world) listed(from client.Reader, kind client.ObjectList, options ...client.ListOption) (objects []client.Object) {
	w.Helper()
	if _, secrets := kind.(*corev1.SecretList); secrets {
		options = append(options, client.HasLabels{v1alpha1.LabelUse})
	}
	kind = kind.DeepCopyObject().(client.ObjectList)
	if err := from.List(w.Context(), kind, options...); !apierrors.IsForbidden(err) {
		w.check(err)
	}
	for _, object := range must(meta.ExtractList(kind)) {
		objects = append(objects, object.(client.Object))
	}
	return objects
}

// seenNamespaces are those of the world that its controller watches and can read.
func (w *world) seenNamespaces() []string {
	return slices.DeleteFunc([]string{w.home, w.tenant}, func(namespace string) bool {
		unwatched := w.running.namespaces != nil && !slices.Contains(w.running.namespaces, namespace)
		return unwatched || w.running.GetCache().(*kubecache.Cache).Unreadable(namespace)
	})
}

func versionsOf(objects []client.Object) sets.Set[string] {
	versions := sets.New[string]()
	for _, object := range objects {
		versions.Insert(object.GetName() + " " + object.GetResourceVersion())
	}
	return versions
}

// settle waits until the controller has dealt with every change so far: its cache is current, and
// it has no work that is due by the clock or within a real second. It never returns while the
// controller is in a loop, nor before the backoff from a failure has grown that long.
func (w *world) settle() {
	w.Helper()
	if w.running == nil {
		return
	}
	w.running.GetCache().WaitForCacheSync(w.Context())
	w.eventually(func() error {
		writes := w.api.count("")
		idle, before := w.running.idle()
		if !idle {
			return errors.New("the controller finds no rest")
		}
		for _, namespace := range w.seenNamespaces() {
			for queue, kind := range watchedKinds() {
				stored := w.listed(cluster.Client, kind, client.InNamespace(namespace))
				cached := w.listed(w.running.GetCache(), kind, client.InNamespace(namespace))
				if !versionsOf(stored).Equal(versionsOf(cached)) || queue != "" && len(stored) > 0 && before[queue] == 0 {
					return fmt.Errorf("the controller is behind on a %T", kind)
				}
			}
		}
		idle, after := w.running.idle()
		onlyResynced := w.resync != nil && w.api.count("") == writes
		if !idle || !maps.Equal(before, after) && !onlyResynced {
			return errors.New("the controller finds no rest")
		}
		return nil
	})
}

// lookAgain has the controller reconcile every object once more, and waits for what follows.
func (w *world) lookAgain() {
	w.Helper()
	for _, namespace := range w.seenNamespaces() {
		for name, kind := range watchedKinds() {
			if queue := w.running.queues[name]; queue != nil {
				for _, object := range w.listed(cluster.Client, kind, client.InNamespace(namespace)) {
					queue.Later(client.ObjectKeyFromObject(object))
				}
			}
		}
	}
	w.settle()
}

// awaitResync waits for the cache to have each kind reconciled again, and for what follows.
func (w *world) awaitResync() {
	w.Helper()
	w.settle()
	_, before := w.running.idle()
	w.until("each kind is resynced", func() bool {
		_, after := w.running.idle()
		return after["issuerkey"] > before["issuerkey"] && after["sdcredential"] > before["sdcredential"] && after["statuslist"] > before["statuslist"]
	})
	w.settle()
}

// awaitWrites waits for so many more writes that contain text, as a fight brings them.
func (w *world) awaitWrites(count int, text string) {
	w.Helper()
	want := w.api.count(text) + count
	w.until(fmt.Sprintf("the controller made %d more writes of %q", count, text), func() bool { return w.api.count(text) >= want })
}
