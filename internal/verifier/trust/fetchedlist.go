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
	maxListLife    = time.Hour
	maxListSize    = 4 << 20 // as fetched
	maxListHeader  = 64 << 10
	maxListAddress = 2048
	listOverhead   = 8 << 10
)

type fetchedList struct {
	*statuslist.Token
	header *sdjwt.Token // leads to the list's keys
	bytes  int          // the most that both take
}

// CheckStatus implements [Issuer].
func (o *Outside) CheckStatus(ctx context.Context, q StatusQuery) error {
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
		return list == trusted && q.current(list.Token)
	}
	list, err := slot.Get(ctx, o.remote.quota, usable, func(ctx context.Context) (*fetchedList, time.Duration, error) {
		answer, err := o.remote.client.Get(ctx, q.URI, statuslist.MediaType, maxListSize)
		if err != nil {
			return nil, 0, err
		}
		list, err := o.readList(ctx, strings.TrimSpace(string(answer.Body)), q)
		if err != nil {
			return nil, 0, err
		}
		o.remote.weigh(name, slot, list.bytes)
		return list, min(cmp.Or(list.TTL, answer.Life), maxListLife), nil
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
	q.Now = o.remote.now() // the issuer may have signed the list when it was asked for it
	return q.Check(list.Token)
}

// CheckList is [Outside.CheckStatus] for a caller that has the signed list already.
func (o *Outside) CheckList(ctx context.Context, text string, q StatusQuery) error {
	list, err := o.readList(ctx, text, q)
	if err != nil {
		return err
	}
	return q.Check(list.Token)
}

func (o *Outside) readList(ctx context.Context, text string, q StatusQuery) (*fetchedList, error) {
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
	if errors.Is(err, statuslist.ErrSignature) {
		if keys, changed := o.source.changedKeys(ctx, keys); changed {
			token, err = statuslist.Parse(text, keys)
		}
	}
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
func (o *Outside) listKeys(ctx context.Context, header *sdjwt.Token, q StatusQuery) (sdjwt.KeySet, error) {
	if own := o.sharedKeys(q); knowsKeyID(own, header) {
		return own, nil
	}
	keys, err := o.source.keys(ctx, header, forStatusList, q.Now)
	switch {
	case errors.Is(err, errNoChain):
		return q.Keys, nil
	case err != nil && !errors.Is(err, sdjwt.Unavailable):
		return nil, sdjwt.StatusUnknown.Errorf("the status list's signer is not trusted (%v)", err)
	}
	return keys, err
}

// sharedKeys returns the credential's keys if lists have the same ones. Those were just
// looked up, and an issuer that allows no caching would otherwise be asked again.
func (o *Outside) sharedKeys(q StatusQuery) sdjwt.KeySet {
	if _, shared := o.source.(*discovered); shared {
		return q.Keys
	}
	return nil
}

// trusts reports whether the signer of a list is still among the issuer's keys.
func (o *Outside) trusts(ctx context.Context, list *fetchedList, q StatusQuery) bool {
	isSigner := func(key sdjwt.PublicKey) bool { return jose.SameKey(key.Key, list.Key.Key) }
	keys, err := o.listKeys(ctx, list.header, q)
	if err == nil && !slices.ContainsFunc(keys, isSigner) { // the list may be newer than the credential's keys
		keys, _ = o.source.changedKeys(ctx, keys)
	}
	return err == nil && slices.ContainsFunc(keys, isSigner)
}
