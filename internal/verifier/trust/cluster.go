package trust

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/bundle"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// listVersion is the layout of StatusList that this package reads.
const listVersion = 1

// A Cluster holds the IssuerKeys and StatusLists that a judge has seen. It is safe for
// concurrent use.
type Cluster struct {
	// Unreadable reports whether the verifier has no right to read a namespace. Set it before use.
	Unreadable func(namespace string) bool

	keyChanges atomic.Uint64

	mu      sync.RWMutex
	keys    map[bundle.Name]*Key
	lists   map[bundle.Name]*clusterList
	listsOf map[bundle.Name][]*bundle.List // by IssuerKey, in the order of their names
}

// NewCluster returns an empty cluster.
func NewCluster() *Cluster {
	return &Cluster{
		Unreadable: func(string) bool { return false },
		keys:       map[bundle.Name]*Key{}, lists: map[bundle.Name]*clusterList{}, listsOf: map[bundle.Name][]*bundle.List{},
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
	name     bundle.Name
	keys     sdjwt.KeySet
	cluster  *Cluster
	source   *bundle.Key
}

// PublishedKeys returns an IssuerKey's keys, or why it has none.
func PublishedKeys(key *bundle.Key) (sdjwt.KeySet, error) {
	if key.Issuer == "" || key.JWKS == nil {
		return nil, errors.New("it has published no key")
	}
	keys, err := keySetFrom(key.JWKS)
	if err != nil {
		return nil, fmt.Errorf("its status.jwks is unusable: %w", err)
	}
	return keys, nil
}

// SetKey adds or replaces an IssuerKey.
func (c *Cluster) SetKey(source *bundle.Key) {
	name := source.Name
	keys, err := PublishedKeys(source)
	if err != nil {
		c.DeleteKey(name)
		return
	}
	keyRef := map[string]any{"namespace": name.Namespace, "name": name.Name}
	key := &Key{identity: newIdentity(name.String(), source.Issuer, source.Format, keyRef), name: name, keys: keys, cluster: c, source: source}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keys[name] = key
	c.keyChanges.Add(1)
}

// DeleteKey removes an IssuerKey.
func (c *Cluster) DeleteKey(name bundle.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.keys, name)
	c.keyChanges.Add(1)
}

// KeyChanges counts the changes to IssuerKeys. While it stays the same, so does what [Cluster.Key] returns.
func (c *Cluster) KeyChanges() uint64 { return c.keyChanges.Load() }

// Key returns an IssuerKey that has published keys, or nil.
func (c *Cluster) Key(name bundle.Name) *Key {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.keys[name]
}

// SetList adds or replaces a StatusList.
func (c *Cluster) SetList(source *bundle.List) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deleteList(source.Name)
	c.lists[source.Name] = &clusterList{spec: source}
	key := keyOf(source)
	place, _ := slices.BinarySearchFunc(c.listsOf[key], source, func(a, b *bundle.List) int { return strings.Compare(a.Name.Name, b.Name.Name) })
	c.listsOf[key] = slices.Insert(c.listsOf[key], place, source)
}

// DeleteList removes a StatusList.
func (c *Cluster) DeleteList(name bundle.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deleteList(name)
}

func (c *Cluster) deleteList(name bundle.Name) {
	list := c.lists[name]
	if list == nil {
		return
	}
	delete(c.lists, name)
	key := keyOf(list.spec)
	c.listsOf[key] = slices.DeleteFunc(c.listsOf[key], func(other *bundle.List) bool { return other == list.spec })
	if len(c.listsOf[key]) == 0 {
		delete(c.listsOf, key)
	}
}

func keyOf(list *bundle.List) bundle.Name {
	return bundle.Name{Namespace: list.Name.Namespace, Name: list.Key}
}

// AddTo adds an IssuerKey and its lists to a bundle, unless it has that key. One that may be
// out of date is left out, so that a guard asks the verifier about its tokens.
func (c *Cluster) AddTo(b *bundle.Bundle, name bundle.Name) {
	if c.Unreadable(name.Namespace) {
		return
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	if key := c.keys[name]; key != nil && !slices.Contains(b.Keys, key.source) {
		b.Keys, b.Lists = append(b.Keys, key.source), append(b.Lists, c.listsOf[name]...)
	}
}

func (c *Cluster) list(name bundle.Name) *clusterList {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.lists[name]
}

// ListToken returns the signed form of a StatusList, or "".
func (c *Cluster) ListToken(name bundle.Name) string {
	if list := c.list(name); list != nil && list.spec.Layout == listVersion {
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
	list := k.cluster.list(bundle.Name{Namespace: k.name.Namespace, Name: q.URI[strings.LastIndexByte(q.URI, '/')+1:]})
	switch {
	case list == nil || list.spec.Key != k.name.Name || list.spec.URI != q.URI:
		return sdjwt.StatusUnknown.Errorf("the IssuerKey %s has no StatusList at the credential's address", k.name)
	case list.spec.Layout != listVersion:
		return sdjwt.StatusUnknown.Errorf("the StatusList has the layout %d; upgrade the verifier", list.spec.Layout)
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
	spec *bundle.List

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
