package verdict

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"time"
)

// In each period, verdicts of one kind get freeLines lines. After those, only a caller's
// first gets one, so that a flood from one caller hides no other. The rest are summed up
// by caller when the period ends, and those of callers past maxCallers together.
const (
	period     = 10 * time.Second
	freeLines  = 50
	maxCallers = 100
)

// A kind has only parts whose values are few, whatever callers send.
type kind struct {
	namespace, policy string
	door              Door
	reason            string
	audited           bool
	anonymous, trial  bool
}

type caller struct {
	peer   netip.Addr
	claims string
}

type tally struct {
	lines   int
	callers map[caller]*sum
	others  sum
}

// A sum stands for verdicts that got no line.
type sum struct {
	attrs []slog.Attr
	count int
}

// A floodLog writes a line for each verdict, and sums floods up.
type floodLog struct {
	handler slog.Handler

	mu      sync.Mutex
	tallies map[kind]*tally // nil between periods
	timer   *time.Timer
}

func (l *floodLog) add(v *Verdict) {
	if l.earnsLine(v) {
		l.write("verdict", v.kindAttrs(), v.callerAttrs(), v.callAttrs())
	}
}

func (l *floodLog) earnsLine(v *Verdict) bool {
	k := kind{v.Namespace, v.Policy, v.Door, v.reason(), v.Audited, v.NoPresentation, v.Trial != ""}
	who := callerOf(v)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tallies == nil {
		l.tallies, l.timer = map[kind]*tally{}, time.AfterFunc(period, l.flush)
	}
	t := l.tallies[k]
	if t == nil {
		t = &tally{callers: map[caller]*sum{}, others: sum{attrs: v.kindAttrs()}}
		l.tallies[k] = t
	}
	s := t.callers[who]
	switch {
	case s == nil && len(t.callers) < maxCallers:
		t.callers[who] = &sum{attrs: append(v.kindAttrs(), v.callerAttrs()...)}
	case t.lines < freeLines:
	case s == nil:
		t.others.count++
		return false
	default:
		s.count++
		return false
	}
	t.lines++
	return true
}

func callerOf(v *Verdict) caller {
	var claims strings.Builder
	for _, claim := range v.Claims {
		claims.WriteString(shorten(claim.Value))
		claims.WriteByte(0)
	}
	return caller{v.Peer, claims.String()}
}

func (l *floodLog) flush() {
	l.mu.Lock()
	tallies := l.tallies
	if l.tallies = nil; tallies != nil {
		l.timer.Stop()
	}
	l.mu.Unlock()
	for _, t := range tallies {
		for _, s := range t.callers {
			l.writeSum(s)
		}
		l.writeSum(&t.others)
	}
}

func (l *floodLog) writeSum(s *sum) {
	if s.count > 0 {
		l.write("more verdicts", s.attrs, []slog.Attr{slog.Int("count", s.count)})
	}
}

func (l *floodLog) write(message string, parts ...[]slog.Attr) {
	line := slog.NewRecord(time.Now(), slog.LevelInfo, message, 0) // 0 spares a walk of the stack
	for _, attrs := range parts {
		line.AddAttrs(attrs...)
	}
	_ = l.handler.Handle(context.Background(), line) // a verdict stands without its line
}
