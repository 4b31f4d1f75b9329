package holder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ErrNoAudiences reports a batch whose audiences are not listed.
var ErrNoAudiences = errors.New("the credential is a batch; list all its audiences, so that each gets a member of its own")

// mounted is a credential that the kubelet keeps in a folder.
type mounted struct{ files *mount.Follower[*Holding] }

// NewMounted returns the source for a folder that holds the credential itself.
func NewMounted(c Choice) (Source, error) {
	member, err := Member(c.Audience, c.Audiences)
	if err != nil {
		return nil, err
	}
	return mounted{mount.Follow(c.Dir, mount.CredentialFile(member), c.load)}, nil
}

func (m mounted) Current(_ context.Context, now time.Time) (*Holding, error) {
	return m.files.Current(now)
}

// Refused does nothing, since only the kubelet can bring another credential.
func (mounted) Refused(*Holding) {}

func (m mounted) HasNewer(_ context.Context, held *Holding, now time.Time) bool {
	current, err := m.files.Current(now)
	return err == nil && current.Token != held.Token
}

func (c Choice) load(now time.Time) (*Holding, error) {
	files, err := Read(c.Dir, c.Audience, c.Audiences)
	if c.ShareSingle && errors.Is(err, ErrBatchTooSmall) {
		if first, unread := mount.Read(c.Dir, 0); !first.InBatch {
			files, err = first, unread
		}
	}
	switch {
	case err != nil:
		return nil, err
	case files.InBatch && len(c.Audiences) == 0 && !c.ShareSingle:
		return nil, ErrNoAudiences
	}
	held, err := c.check(files, now)
	if err != nil {
		return nil, fmt.Errorf("the credential in %s: %w", c.Dir, err)
	}
	return held, nil
}

func (c Choice) check(files mount.Files, now time.Time) (*Holding, error) {
	if files.IssuerKeys == nil {
		return nil, fmt.Errorf("%s is not beside it; mount the whole Secret", mount.IssuerKeysFile)
	}
	var keys sdjwt.KeySet
	if err := keys.UnmarshalJSON(files.IssuerKeys); err != nil {
		return nil, fmt.Errorf("%s: %w", mount.IssuerKeysFile, err)
	}
	token := string(bytes.TrimSpace(files.Credential))
	credential, err := Receive(token, c.Format, keys, now)
	if err != nil {
		return nil, err
	}
	held := new(NewHolding(token, credential))
	if credential.Holder() == nil {
		return held, nil
	}
	if held.Key, err = c.holderKey(files); err != nil {
		return nil, err
	}
	return held, CheckKey(credential, held.Key)
}

func (c Choice) holderKey(files mount.Files) (*sdjwt.PrivateKey, error) {
	switch {
	case c.Key != nil:
		return c.Key, nil
	case files.HolderKey == nil:
		return nil, errors.New("it is bound to a key that is not beside it; mount the whole Secret, or give the key")
	}
	key, err := sdjwt.ParsePrivateKey(files.HolderKey)
	if err != nil {
		return nil, fmt.Errorf("its holder key: %w", err)
	}
	return key, nil
}
