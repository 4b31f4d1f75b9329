package podfetch

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
)

// ErrOwnKey refuses a key that was given for a folder to fetch by.
var ErrOwnKey = errors.New("the folder is that of a credential with the binding Pod, whose key is made in memory; give no key")

// A Mount is a credential's folder of either kind, and follows it when the SDCredential's binding
// changes. While it is one to fetch by, all its sources share one credential.
type Mount struct {
	dir   string
	start func() *renewer

	switching sync.Mutex
	renewer   atomic.Pointer[renewer] // nil while the folder holds the credential
}

// NewMount returns a mount that fetches in the background, from its first use until ctx ends.
func NewMount(ctx context.Context, dir string, now func() time.Time, log *slog.Logger) *Mount {
	return &Mount{dir: dir, start: func() *renewer { return startRenewer(ctx, dir, now, log) }}
}

// follow starts or stops fetching to suit the folder.
func (m *Mount) follow() *renewer {
	m.switching.Lock()
	defer m.switching.Unlock()
	switch r, fetches := m.renewer.Load(), Recognises(m.dir); {
	case r == nil && fetches:
		m.renewer.Store(m.start())
	case r != nil && !fetches:
		r.stop()
		m.renewer.Store(nil)
	}
	return m.renewer.Load()
}

// Source returns the source of one credential. It sets the choice's Dir.
func (m *Mount) Source(c holder.Choice) (holder.Source, error) {
	c.Dir = m.dir
	mounted, err := holder.NewMounted(c)
	return &source{Mount: m, mounted: mounted, hasKey: c.Key != nil}, err
}

type source struct {
	*Mount
	mounted holder.Source
	hasKey  bool
}

func (s *source) Current(ctx context.Context, now time.Time) (*holder.Holding, error) {
	r := s.renewer.Load()
	if r != nil && r.state.Load().obsolete {
		r = s.follow()
	}
	held, err := s.from(r).Current(ctx, now)
	switch {
	case err == nil:
	case s.hasKey && Recognises(s.dir):
		return nil, ErrOwnKey
	case !s.hasKey && s.follow() != r:
		return s.from(s.renewer.Load()).Current(ctx, now)
	}
	return held, err
}

func (s *source) from(r *renewer) holder.Source {
	if r == nil {
		return s.mounted
	}
	return r
}

func (s *source) Refused(held *holder.Holding) { s.from(s.renewer.Load()).Refused(held) }

func (s *source) HasNewer(ctx context.Context, held *holder.Holding, now time.Time) bool {
	return s.from(s.renewer.Load()).HasNewer(ctx, held, now)
}
