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
	turns   sync.Map // times, by SDCredential
}

func newPacer(perSecond float64) *pacer {
	return &pacer{limiter: rate.NewLimiter(rate.Limit(perSecond), max(1, int(perSecond)))}
}

// turn returns when the object may be re-issued. It stays the same until done.
func (p *pacer) turn(name types.NamespacedName, now time.Time) time.Time {
	if turn, ok := p.turns.Load(name); ok {
		return turn.(time.Time)
	}
	turn := now.Add(p.limiter.ReserveN(now, 1).DelayFrom(now))
	p.turns.Store(name, turn)
	return turn
}

func (p *pacer) done(name types.NamespacedName) { p.turns.Delete(name) }
