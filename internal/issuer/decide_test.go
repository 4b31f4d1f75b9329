package issuer_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A history is what people do to a model. It keeps, apart from the code under test, what
// they have asked for.
type history struct {
	*testing.T
	*model
	random *rand.Rand
	log    []string

	// signedUnder is the rule that each token was last known to pass, and doubtedSince
	// the earliest time from which it may have been without a grant.
	signedUnder  map[int]string
	doubtedSince map[int]time.Time
	// mayEnd holds the tokens that someone has asked to end.
	mayEnd map[int]bool
	seen   map[string]int
}

func (h *history) fail(format string, args ...any) {
	h.Helper()
	h.Fatalf("%s\nafter: %s", fmt.Sprintf(format, args...), strings.Join(h.log, "; "))
}

func (h *history) act() {
	did := func(format string, args ...any) { h.log = append(h.log, fmt.Sprintf(format, args...)) }
	c := h.credential
	switch n := h.random.IntN(34); {
	case c == nil && n < 20:
		did("create")
		h.create()
	case n < 4:
		h.rule = slices.Sorted(maps.Keys(rules))[h.random.IntN(len(rules))]
		did("rule %q", h.rule)
	case n < 6:
		h.labelled = h.random.IntN(3) > 0
		did("label %v", h.labelled)
	case n < 9:
		h.team = []string{"shop", "shop", "search", ""}[h.random.IntN(4)]
		did("team %q", h.team)
	case n < 11:
		c.Spec.Disclosable = [][]string{nil, nil, {"taem"}}[h.random.IntN(3)]
		did("disclosable %v", c.Spec.Disclosable)
	case n < 14 && c.Spec.State != v1alpha1.StateRevoked:
		c.Spec.State = []v1alpha1.State{"Active", "Active", "Active", "Suspended", "Suspended", "Revoked"}[h.random.IntN(6)]
		did("%s", c.Spec.State)
	case n < 15:
		did("delete")
		if h.credential = nil; h.random.IntN(2) == 0 {
			h.secret = nil
		}
	case n < 18:
		did("renew")
		c.Annotations = map[string]string{v1alpha1.AnnotationRenew: fmt.Sprint(h.next())}
	case n < 20:
		did("delete the Secret")
		h.secret = nil
	case n < 21:
		did("rotate")
		h.keyID = fmt.Sprint("k", h.next())
	case n < 23:
		h.unwatched = h.random.IntN(3) == 0
		did("unwatched %v", h.unwatched)
		h.restart()
	case n < 26:
		did("restart")
		h.restart()
	default:
		step := []time.Duration{time.Second, time.Minute, grace - time.Second, grace, time.Hour, -time.Minute, -48 * time.Hour}[h.random.IntN(7)]
		did("step %v", step)
		h.now = h.now.Add(step)
	}
}

func (h *history) mounted(index int) bool {
	return h.secret != nil && h.credential != nil && h.secret.owner == h.credential.UID && h.secret.receipt.Entry().Indices[0] == index
}

func (h *history) allowed(index int) bool {
	return h.labelled && slices.Contains(rules[h.rule], h.teams[index])
}

// proven reports whether the controller has what it takes to see that a token is allowed.
func (h *history) proven(index int) bool {
	return h.allowed(index) && (h.rule == "" || h.signedUnder[index] == h.rule || h.mounted(index) && !h.unwatched)
}

// observe notes what has been asked for so far, and checks that nothing else has ended.
func (h *history) observe() {
	for _, t := range h.stored {
		index := t.Indices[0]
		if _, out := h.teams[index]; !out {
			continue
		}
		if t.Status == statuslist.Valid || t.Paused && t.UngrantedAt == 0 {
			for rule := range rules {
				if rule != "" && grantsOf[rule].Upholds(newModel().namespace(), t.Terms) {
					h.signedUnder[index] = rule
				}
			}
		}
		if since, doubted := h.doubtedSince[index]; !h.proven(index) && (!doubted || h.now.Before(since)) {
			h.doubtedSince[index] = h.now
		}
		deleted := h.credential == nil || h.credential.UID != t.UID
		asked := !h.unwatched && (deleted || h.credential.Spec.State == v1alpha1.StateRevoked)
		if asked || !h.proven(index) && h.now.Sub(h.doubtedSince[index]) >= grace {
			h.mayEnd[index] = true
		}
		if t.Status == statuslist.Revoked && !h.mayEnd[index] {
			h.fail("token %d is revoked, and no one asked for that", index)
		}
	}
	if len(h.verdicts()) != len(h.teams) {
		h.fail("a token was handed out before its record was stored")
	}
}

// checkSettled checks the verdicts of a controller that has nothing left to do.
func (h *history) checkSettled() {
	for _, t := range h.stored {
		if _, out := h.teams[t.Indices[0]]; out {
			h.checkToken(t)
		}
	}
	if r := h.report; r != nil && r.NotReady == nil {
		held := h.secret.receipt
		if h.verdicts()[held.Entry().Indices[0]] != statuslist.Valid || held.ExpiresAt <= h.now.Unix() || held.IssuedAt > h.now.Unix() {
			h.fail("it is ready, with a token that does not pass")
		}
		h.seen["ready"]++
	}
}

func (h *history) checkToken(t ledger.Token) {
	index, c := t.Indices[0], h.credential
	deleted := c == nil || c.UID != t.UID
	switch {
	case t.Status == statuslist.Revoked:
		h.seen["revoked"]++
	case !h.unwatched && (deleted || c.Spec.State == v1alpha1.StateRevoked):
		h.fail("token %d has outlived its owner", index)
	case t.Status == statuslist.Valid && (!h.allowed(index) || !h.unwatched && c.Spec.State == v1alpha1.StateSuspended):
		h.fail("token %d is valid, and should not be", index)
	case t.Status == statuslist.Suspended && h.proven(index) && !h.unwatched && c.Spec.State == v1alpha1.StateActive:
		h.fail("token %d is suspended, although it is allowed", index)
	case t.UngrantedAt != 0 && (!h.unwatched || !h.labelled): // a rule cannot judge what is unseen
		if end := time.Unix(t.UngrantedAt, 0).Add(grace); !end.After(h.now) || h.wakeAt.IsZero() || h.wakeAt.After(end) {
			h.fail("token %d's grace ends at %v, and the next look is at %v", index, end, h.wakeAt)
		}
		h.seen["in grace"]++
	}
	if t.UngrantedAt == 0 {
		delete(h.doubtedSince, index)
	}
}

// checkRestart compares a controller that runs on with one that starts now, at once and
// when a grace period that began now would have a second left.
func (h *history) checkRestart() {
	ran, restarted := h.clone(), h.clone()
	restarted.restart()
	for _, step := range []time.Duration{0, grace - time.Second} {
		for _, m := range []*model{ran, restarted} {
			m.now = m.now.Add(step)
			m.settle()
		}
		for index := range h.teams {
			if a, b := ran.verdicts()[index], restarted.verdicts()[index]; a != b {
				h.fail("%v on, token %d has the status %d, but %d after a restart", step, index, a, b)
			}
		}
	}
}

func TestRandomHistoriesEndOnlyWhatWasAskedToEnd(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(150) {
		h := &history{
			T: t, model: newModel(), random: rand.New(rand.NewPCG(seed, 0)), log: []string{fmt.Sprint("seed ", seed)},
			signedUnder: map[int]string{}, doubtedSince: map[int]time.Time{}, mayEnd: map[int]bool{}, seen: seen,
		}
		for range 50 {
			h.act()
			h.observe()
			// Mostly the controller finishes. At times the next act overtakes it.
			budget := 20
			if h.random.IntN(4) == 0 {
				budget = h.random.IntN(4)
				h.log = append(h.log, fmt.Sprint("only ", budget, " moves"))
			}
			settled := false
			for move := 0; move < budget && !settled; move++ {
				if move%2 == 0 {
					settled = !h.reconcile()
				} else {
					h.flush()
				}
				h.observe()
			}
			if settled {
				h.checkSettled()
				h.checkRestart()
			} else if budget == 20 {
				h.fail("the controller finds no rest")
			}
		}
	}
	for _, what := range []string{"ready", "revoked", "in grace"} {
		if seen[what] < 100 {
			t.Errorf("the histories reached %q only %d times", what, seen[what])
		}
	}
}

func TestRepairsSlowDownAndAreReported(t *testing.T) {
	m := newModel()
	start := m.now
	for m.now.Sub(start) < time.Hour {
		m.settle()
		if m.secret == nil {
			if r := m.report; r.NotReady.Reason != v1alpha1.ReasonContested || !m.wakeAt.After(m.now) {
				t.Fatalf("%+v until %v", r.NotReady, m.wakeAt)
			}
			m.now = m.wakeAt
		}
		m.secret = nil
	}
	if len(m.teams) < 10 || len(m.teams) > 20 {
		t.Errorf("an hour's fight took %d tokens", len(m.teams))
	}
}

func TestAnUnseenOwnersSuspensionOutlastsAGrantsReturn(t *testing.T) {
	for state, want := range map[v1alpha1.State]statuslist.Status{v1alpha1.StateActive: statuslist.Valid, v1alpha1.StateSuspended: statuslist.Suspended} {
		m := newModel()
		for _, change := range []func(){
			func() {}, func() { m.credential.Spec.State = state }, func() { m.unwatched, m.labelled = true, false }, func() { m.labelled = true },
		} {
			change()
			m.restart()
			m.settle()
		}
		if got := m.stored[0].Status; got != want {
			t.Errorf("%s: the status is %d, want %d", state, got, want)
		}
	}
}

func TestATokenThatOnlyABrokenSpecCouldExplainIsSuspendedButNotRevoked(t *testing.T) {
	m := newModel()
	m.rule = "claims.team == 'shop'"
	m.settle()
	m.team, m.rule = "", "claims.team in ['shop', 'search']"
	for range 2 {
		f := m.facts()
		f.Secret.Terms = nil // as with pods' tokens, which the Secret does not hold
		m.memory, m.now = issuer.Decide(f, m.now).Tokens, m.now.Add(grace)
		if got := m.memory[0].Status; got != statuslist.Suspended {
			t.Fatalf("the status is %d", got)
		}
	}
	m.team = "shop"
	if m.settle(); m.stored[0].Status != statuslist.Valid {
		t.Errorf("with the source back, the status is %d", m.stored[0].Status)
	}
}

func TestAnEarlierObjectsTokenIsSuspendedWhileItsSuccessorIsAnotherInstalls(t *testing.T) {
	m := newModel()
	m.settle()
	m.create()
	f := m.facts()
	f.Key, f.Secret = issuer.Key{Unmanaged: true}, issuer.Secret{}
	if got := issuer.Decide(f, m.now).Tokens[0].Status; got != statuslist.Suspended {
		t.Errorf("the status is %d", got)
	}
}

func TestAWiderRuleRevokesNothingOfAnUnseenOwner(t *testing.T) {
	m := newModel()
	m.rule = "claims.team == 'shop'"
	m.settle()
	m.unwatched, m.rule = true, "claims.team in ['shop', 'search']"
	for range 2 {
		if m.settle(); m.stored[0].Status != statuslist.Suspended {
			t.Fatalf("the status is %d", m.stored[0].Status)
		}
		m.now = m.now.Add(grace)
	}
	m.unwatched = false
	if m.settle(); m.stored[0].Status != statuslist.Valid {
		t.Errorf("seen again, the status is %d", m.stored[0].Status)
	}
}

func TestARestoredTokenWaitsForItsNamespaceLongerThanItsGrace(t *testing.T) {
	m := newModel()
	m.settle()
	m.credential, m.labelled, m.memory[0].Restoring = nil, false, true
	m.settle()
	m.now = m.now.Add(grace)
	m.settle()
	m.create()
	m.secret, m.labelled = nil, true
	if m.settle(); m.stored[0].Status != statuslist.Valid {
		t.Errorf("the status is %d", m.stored[0].Status)
	}
}

func TestAListWriteThatOutlastsAReservationStillLeadsToAToken(t *testing.T) {
	m := newModel()
	m.credential.Spec.Duration = "1m"
	for range 3 {
		m.reconcile()
		m.now = m.now.Add(17 * time.Second)
		m.flush()
	}
	if m.secret == nil || m.secret.receipt.ExpiresAt > m.stored[len(m.stored)-1].ExpiresAt {
		t.Fatalf("the Secret is %+v", m.secret)
	}

	m.settle()
	m.now = m.now.Add(time.Minute)
	m.reconcile() // the write of this reservation hangs
	m.reconcile()
	m.now = m.wakeAt
	if m.reconcile(); m.report == nil || m.report.NotReady.Reason != v1alpha1.ReasonExpired {
		t.Errorf("after its expiry the report is %+v", m.report)
	}
}

func TestAnEpochOutlastsItsAnnotationAndItsSecret(t *testing.T) {
	m, request := newModel(), map[string]string{v1alpha1.AnnotationRevokeEarlier: "1"}
	m.credential.Annotations = request
	m.settle()
	m.credential.Annotations, m.secret = nil, nil
	m.settle()
	m.credential.Annotations = request
	if m.settle(); len(m.stored) != 2 || m.stored[1].Status != statuslist.Valid {
		t.Errorf("the records are %+v", m.stored)
	}
}
