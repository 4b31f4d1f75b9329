package podfetch

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// ErrOwnKey refuses a key that was given for a folder to fetch by.
var ErrOwnKey = errors.New("the folder is that of a credential with the binding Pod, whose key is made in memory; give no key")

// A source serves a folder of either kind, and follows it when the SDCredential's binding changes.
type source struct {
	choice  holder.Choice
	mounted holder.Source
	now     func() time.Time
	log     *slog.Logger

	switching sync.Mutex
	renewer   atomic.Pointer[renewer] // nil while the folder holds the credential
	stop      context.CancelFunc
}

// NewSource returns the source for a folder. If that is one to fetch by, it fetches in the
// background from its first use until it is garbage.
func NewSource(c holder.Choice, now func() time.Time, log *slog.Logger) (holder.Source, error) {
	mounted, err := holder.NewMounted(c)
	return &source{choice: c, mounted: mounted, now: now, log: log}, err
}

func (s *source) Current(ctx context.Context, now time.Time) (*holder.Holding, error) {
	r := s.renewer.Load()
	if r != nil && r.state.Load().obsolete {
		r = s.follow()
	}
	held, err := s.current(ctx, r, now)
	if err != nil {
		if next := s.follow(); next != r {
			return s.current(ctx, next, now)
		}
	}
	return held, err
}

func (s *source) current(ctx context.Context, r *renewer, now time.Time) (*holder.Holding, error) {
	if r != nil {
		return r.current(ctx, now)
	}
	held, err := s.mounted.Current(ctx, now)
	if err != nil && s.choice.Key != nil && Recognises(s.choice.Dir) {
		return nil, ErrOwnKey
	}
	return held, err
}

// follow starts or stops fetching to suit the folder.
func (s *source) follow() *renewer {
	s.switching.Lock()
	defer s.switching.Unlock()
	switch r, fetches := s.renewer.Load(), s.choice.Key == nil && Recognises(s.choice.Dir); {
	case r == nil && fetches:
		ctx, stop := context.WithCancel(context.Background())
		runtime.AddCleanup(s, func(stop context.CancelFunc) { stop() }, stop)
		s.stop = stop
		s.renewer.Store(startRenewer(ctx, s.choice.Dir, s.now, s.log))
	case r != nil && !fetches:
		s.stop()
		s.renewer.Store(nil)
	}
	return s.renewer.Load()
}

// staleReasons are those that a new credential can cure.
var staleReasons = []sdjwt.Reason{
	sdjwt.Expired, sdjwt.NotYetValid, sdjwt.Revoked, sdjwt.Suspended, sdjwt.StatusUnknown, sdjwt.UntrustedIssuer, sdjwt.BadSignature,
}

// Refused fetches anew if the verifier's reason, which is the challenge's error_description,
// lays the fault on the credential.
func (s *source) Refused(held *holder.Holding, challenge string) {
	names := func(reason sdjwt.Reason) bool {
		return strings.Contains(challenge, `error_description="`+string(reason)+`"`)
	}
	if r := s.renewer.Load(); r != nil && slices.ContainsFunc(staleReasons, names) {
		r.doubt(held)
	}
}
