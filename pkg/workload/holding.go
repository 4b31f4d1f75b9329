package workload

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A holding is a credential with its own key, as checked in one second.
type holding struct {
	files      mount.Files
	second     int64
	credential *sdjwt.Credential
	key        *sdjwt.PrivateKey // nil if the credential is not bound
}

// current reads the files each time, so that it never lags behind the kubelet. It
// checks them when they have changed, and once a second for the sake of expiry.
func (t *Transport) current(now time.Time) (*holding, error) {
	o := &t.options
	files, err := holder.Read(o.Dir, o.Audience, o.Audiences)
	switch {
	case err != nil:
		return nil, err
	case files.InBatch && len(o.Audiences) == 0:
		return nil, ErrNoAudiences
	}
	if last := t.last.Load(); last != nil && last.second == now.Unix() && sameFiles(last.files, files) {
		return last, nil
	}
	held, err := t.check(files, now)
	if err != nil {
		return nil, fmt.Errorf("the credential in %s: %w", o.Dir, err)
	}
	t.last.Store(held)
	return held, nil
}

func sameFiles(a, b mount.Files) bool {
	return bytes.Equal(a.Credential, b.Credential) && bytes.Equal(a.HolderKey, b.HolderKey) && bytes.Equal(a.IssuerKeys, b.IssuerKeys)
}

func (t *Transport) check(files mount.Files, now time.Time) (*holding, error) {
	if files.IssuerKeys == nil {
		return nil, fmt.Errorf("%s is not beside it; mount the whole Secret", mount.IssuerKeysFile)
	}
	var keys sdjwt.KeySet
	if err := keys.UnmarshalJSON(files.IssuerKeys); err != nil {
		return nil, fmt.Errorf("%s: %w", mount.IssuerKeysFile, err)
	}
	credential, err := holder.Receive(string(bytes.TrimSpace(files.Credential)), t.options.Format, keys, now)
	if err != nil {
		return nil, err
	}
	held := &holding{files: files, second: now.Unix(), credential: credential}
	if credential.Holder() == nil {
		return held, nil
	}
	if held.key, err = t.holderKey(files); err != nil {
		return nil, err
	}
	return held, holder.CheckKey(credential, held.key)
}

func (t *Transport) holderKey(files mount.Files) (*sdjwt.PrivateKey, error) {
	switch {
	case t.options.Key != nil:
		return t.options.Key, nil
	case files.HolderKey == nil:
		return nil, errors.New("it is bound to a key that is not beside it; mount the whole Secret, or give the key")
	}
	key, err := sdjwt.ParsePrivateKey(files.HolderKey)
	if err != nil {
		return nil, fmt.Errorf("its holder key: %w", err)
	}
	return key, nil
}
