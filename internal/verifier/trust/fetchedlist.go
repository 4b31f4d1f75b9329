package trust

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/fetch"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const (
	defaultListLife = 5 * time.Minute
	maxListLife     = time.Hour
	maxListSize     = 4 << 20 // as fetched
	maxListHeader   = 64 << 10
	maxListAddress  = 2048
	listOverhead    = 8 << 10
)

type fetchedList struct {
	*statuslist.Token
	header *sdjwt.Token // leads to the list's keys
	bytes  int          // the most that both take
}

func (o *outside) CheckStatus(ctx context.Context, q StatusQuery) error {
	if len(q.URI) > maxListAddress {
		return sdjwt.StatusUnknown.Errorf("the status list's address is past the limit of %d characters", maxListAddress)
	}
	name := listName{o, q.URI}
	slot := o.remote.slot(name)
	var trusted *fetchedList
	usable := func(list *fetchedList) bool {
		if o.trusts(ctx, list, q) {
			trusted = list
		}
		return list == trusted && (list.ExpiresAt.IsZero() || q.Now.Before(list.ExpiresAt))
	}
	list, err := slot.Get(ctx, o.remote.quota, usable, func(ctx context.Context) (*fetchedList, time.Duration, error) {
		list, err := o.fetchList(ctx, q)
		if err != nil {
			return nil, 0, err
		}
		o.remote.weigh(name, slot, list.bytes)
		return list, min(cmp.Or(list.TTL, defaultListLife), maxListLife), nil
	})
	_, isRefusal := errors.AsType[*sdjwt.Error](err)
	switch {
	case isRefusal:
		return err
	case errors.Is(err, fetch.ErrBusy):
		return sdjwt.Unavailable.Errorf("%v", err)
	case err != nil:
		return sdjwt.StatusUnknown.Errorf("the status list cannot be fetched: %v", err)
	case list != trusted && !o.trusts(ctx, list, q):
		return sdjwt.StatusUnknown.Errorf("the status list's signer is not among the issuer's keys")
	}
	return q.Check(list.Token)
}

func (o *outside) fetchList(ctx context.Context, q StatusQuery) (*fetchedList, error) {
	body, err := o.remote.client.Get(ctx, q.URI, statuslist.MediaType, maxListSize)
	if err != nil {
		return nil, err
	}
	text := strings.TrimSpace(string(body))
	encoded, _, _ := strings.Cut(text, ".")
	header, err := headerOf(encoded)
	if err != nil {
		return nil, err
	}
	keys, err := o.listKeys(ctx, header, q)
	if err != nil {
		return nil, err
	}
	token, err := statuslist.Parse(text, keys)
	if err != nil {
		return nil, err
	}
	bytes := token.Size() + len(encoded)*jsonvalue.MaxGrowth + listOverhead
	return &fetchedList{token, header, bytes}, token.CheckAddress(q.URI) // or a long sub would be kept
}

// headerOf returns a token with this header and an empty payload.
func headerOf(encoded string) (*sdjwt.Token, error) {
	if len(encoded) <= maxListHeader {
		if header, err := sdjwt.Parse(encoded+".e30.~", sdjwt.FormatSDJWT); err == nil {
			return header, nil
		}
	}
	return nil, sdjwt.StatusUnknown.Errorf("the status list is not a JWT with a header of %d KiB at most", maxListHeader>>10)
}

// listKeys finds the keys of a list as those of a credential are found. Under a
// caBundle, a list without a chain must be signed by the credential's own key.
func (o *outside) listKeys(ctx context.Context, header *sdjwt.Token, q StatusQuery) (sdjwt.KeySet, error) {
	keys, err := o.Keys(ctx, header)
	switch {
	case errors.Is(err, errNoChain):
		return q.Keys, nil
	case err != nil && !errors.Is(err, sdjwt.Unavailable):
		return nil, sdjwt.StatusUnknown.Errorf("the status list's signer is not trusted (%v)", err)
	}
	return keys, err
}

// trusts reports whether the signer of a list is still among the issuer's keys.
func (o *outside) trusts(ctx context.Context, list *fetchedList, q StatusQuery) bool {
	keys, err := o.listKeys(ctx, list.header, q)
	return err == nil && slices.ContainsFunc(keys, func(key sdjwt.PublicKey) bool { return jose.SameKey(key.Key, list.Key.Key) })
}
