package trust

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// listVersion is the layout of StatusList that this package reads.
const listVersion = 1

// A Cluster holds the IssuerKeys and StatusLists that the verifier has seen. It is
// safe for concurrent use.
type Cluster struct {
	// Unreadable reports whether the verifier has no right to read a namespace. Set it before use.
	Unreadable func(namespace string) bool

	mu    sync.RWMutex
	keys  map[types.NamespacedName]*Key
	lists map[types.NamespacedName]*clusterList
}

// NewCluster returns an empty cluster.
func NewCluster() *Cluster {
	return &Cluster{
		Unreadable: func(string) bool { return false },
		keys:       map[types.NamespacedName]*Key{}, lists: map[types.NamespacedName]*clusterList{},
	}
}

// CheckReadable refuses a namespace that the verifier may not read. What it last saw there
// may since have been revoked, while the API server is up and others believe it in force.
func (c *Cluster) CheckReadable(namespace string) error {
	if c.Unreadable(namespace) {
		return sdjwt.Unavailable.Errorf("the verifier may not read the namespace %s; restore it and its Roles", namespace)
	}
	return nil
}

// A Key is the [Issuer] that an IssuerKey's status describes.
type Key struct {
	identity Identity
	name     types.NamespacedName
	keys     sdjwt.KeySet
	cluster  *Cluster
}

// PublishedKeys returns the keys in an IssuerKey's status, whatever its conditions:
// a key that can no longer sign still verifies.
func PublishedKeys(object *v1alpha1.IssuerKey) (sdjwt.KeySet, error) {
	if object.Status.Issuer == "" || object.Status.JWKS == nil || len(object.Status.JWKS.Keys) == 0 {
		return nil, errors.New("it has published no key")
	}
	keys, err := keySetFrom(object.Status.JWKS)
	if err != nil {
		return nil, fmt.Errorf("its status.jwks is unusable: %w", err)
	}
	return keys, nil
}

// SetKey adds or replaces an IssuerKey.
func (c *Cluster) SetKey(object *v1alpha1.IssuerKey) {
	name := types.NamespacedName{Namespace: object.Namespace, Name: object.Name}
	keys, err := PublishedKeys(object)
	if err != nil {
		c.DeleteKey(name)
		return
	}
	keyRef := map[string]any{"namespace": name.Namespace, "name": name.Name}
	key := &Key{newIdentity(name.String(), object.Status.Issuer, object.Spec.Format, keyRef), name, keys, c}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keys[name] = key
}

// DeleteKey removes an IssuerKey.
func (c *Cluster) DeleteKey(name types.NamespacedName) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.keys, name)
}

// Key returns an IssuerKey that has published keys, or nil.
func (c *Cluster) Key(name types.NamespacedName) *Key {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.keys[name]
}

// SetList adds or replaces a StatusList.
func (c *Cluster) SetList(object *v1alpha1.StatusList) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lists[types.NamespacedName{Namespace: object.Namespace, Name: object.Name}] = &clusterList{spec: object.Spec}
}

// DeleteList removes a StatusList.
func (c *Cluster) DeleteList(name types.NamespacedName) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.lists, name)
}

func (c *Cluster) list(name types.NamespacedName) *clusterList {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.lists[name]
}

// ListToken returns the signed form of a StatusList, or "".
func (c *Cluster) ListToken(name types.NamespacedName) string {
	if list := c.list(name); list != nil && list.spec.Version == listVersion {
		return list.spec.Token
	}
	return ""
}

// Identity implements [Issuer].
func (k *Key) Identity() *Identity { return &k.identity }

// Keys implements [Issuer].
func (k *Key) Keys(context.Context, *sdjwt.Token) (sdjwt.KeySet, error) { return k.keys, nil }

// CheckStatus implements [Issuer]. The entry must be valid in the signed list, and
// in the unsigned one, which is ahead while the key cannot sign.
func (k *Key) CheckStatus(_ context.Context, q StatusQuery) error {
	list := k.cluster.list(types.NamespacedName{Namespace: k.name.Namespace, Name: q.URI[strings.LastIndexByte(q.URI, '/')+1:]})
	switch {
	case list == nil || list.spec.IssuerKeyName != k.name.Name || list.spec.URI != q.URI:
		return sdjwt.StatusUnknown.Errorf("the IssuerKey %s has no StatusList at the credential's address", k.name)
	case list.spec.Version != listVersion:
		return sdjwt.StatusUnknown.Errorf("the StatusList has the layout %d; upgrade the verifier", list.spec.Version)
	}
	read := list.readWith(k)
	if read.unsignedErr != nil {
		return read.unsignedErr
	}
	if err := read.unsigned.Check(q.Index); err != nil {
		return err
	}
	if read.signedErr != nil {
		return read.signedErr
	}
	return q.Check(read.signed)
}

// A clusterList is inflated when a token first needs it.
type clusterList struct {
	spec v1alpha1.StatusListSpec

	mu   sync.Mutex
	last *listReading
}

// A listReading holds for one version of the IssuerKey.
type listReading struct {
	key                    *Key
	signed                 *statuslist.Token
	unsigned               *statuslist.List
	signedErr, unsignedErr error
}

func (l *clusterList) readWith(key *Key) *listReading {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last == nil || l.last.key != key {
		l.last = &listReading{key: key}
		l.last.signed, l.last.signedErr = statuslist.Parse(l.spec.Token, key.keys)
		l.last.unsigned, l.last.unsignedErr = statuslist.Decode(statuslist.Bits, l.spec.Statuses)
	}
	return l.last
}
