package controllers

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
	"k8s.io/apimachinery/pkg/types"
)

// A pacer hands out turns to move to a rotated key, so that a rotation does not
// flood the API server or the kubelets.
type pacer struct {
	limiter *rate.Limiter
	turns   sync.Map // by SDCredential
}

func newPacer(perSecond float64) *pacer {
	return &pacer{limiter: rate.NewLimiter(rate.Limit(perSecond), max(1, int(perSecond)))}
}

type turn struct{ given, at time.Time }

// given returns the object's turn, or zero. One lapses if the clock is set back.
func (p *pacer) given(name types.NamespacedName, now time.Time) time.Time {
	value, _ := p.turns.Load(name)
	if t, _ := value.(turn); !now.Round(0).Before(t.given) {
		return t.at
	}
	return time.Time{}
}

// turn gives the object a time at which it may be re-issued, which stays until done.
func (p *pacer) turn(name types.NamespacedName, now time.Time) time.Time {
	at := now.Add(p.limiter.ReserveN(now, 1).DelayFrom(now))
	p.turns.Store(name, turn{now, at})
	return at
}

func (p *pacer) done(name types.NamespacedName) { p.turns.Delete(name) }
