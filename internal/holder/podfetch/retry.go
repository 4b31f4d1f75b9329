package podfetch

import (
	"context"
	"errors"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/backoff"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

// The pause after a failure doubles from firstPause. A refusal costs the API server a
// review and seldom ends soon, so it may grow longer then.
const (
	firstPause      = 250 * time.Millisecond
	maxPause        = 4 * time.Second
	maxRefusedPause = 30 * time.Second
)

// Patience is how long a caller waits for its first credential.
const Patience = 30 * time.Second

func codeOf(err error) vci.Code {
	if refusal, ok := errors.AsType[*vci.Error](err); ok {
		return refusal.Code
	}
	return ""
}

// isMistake reports whether the pod is set up in a way that can get no credential.
func isMistake(err error) bool {
	return errors.Is(err, errMount) || codeOf(err) == vci.InsufficientScope
}

// isRefusal reports whether it takes a person, or more than moments, for a fetch to pass.
func isRefusal(err error) bool {
	code := codeOf(err)
	return isMistake(err) || code == vci.InvalidClient || code == vci.InvalidProof || code == vci.RequestDenied
}

// pauseAfter returns how long to wait after this many failures in a row, the last with err.
func pauseAfter(failures int, err error) time.Duration {
	limit := maxPause
	if isRefusal(err) {
		limit = maxRefusedPause
	}
	pause := backoff.Pause(failures, firstPause, limit)
	if refusal, ok := errors.AsType[*vci.Error](err); ok {
		pause += refusal.RetryAfter
	}
	return pause
}

// FetchPatiently is [Fetch], tried again for up to [Patience] unless it is refused. It tells
// waiting what it waits for.
func FetchPatiently(ctx context.Context, dir string, now func() time.Time, waiting func(error)) (*Fetched, error) {
	deadline, told := time.Now().Add(Patience), ""
	for failures := 1; ; failures++ {
		fetched, err := Fetch(ctx, dir, now)
		pause := pauseAfter(failures, err)
		if err == nil || isRefusal(err) || pause > time.Until(deadline) {
			return fetched, err
		}
		if err.Error() != told {
			told = err.Error()
			waiting(err)
		}
		if backoff.Sleep(ctx, pause) != nil {
			return nil, err
		}
	}
}
