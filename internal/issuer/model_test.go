package issuer_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/grant"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var (
	owner   = types.NamespacedName{Namespace: "shop", Name: "billing"}
	keyName = types.NamespacedName{Namespace: "platform", Name: "corp"}
)

const grace = 15 * time.Minute

// rules are the grants that a history moves between, with the teams that each allows.
var rules = map[string][]string{
	"":                                  {"shop", "search"},
	"claims.team == 'shop'":             {"shop"},
	"claims.team in ['shop', 'search']": {"shop", "search"},
	"claims.taem == 'shop'":             nil,
}

var grantsOf = func() map[string]*grant.Set {
	sets := map[string]*grant.Set{}
	for rule := range rules {
		key := &v1alpha1.IssuerKey{Spec: v1alpha1.IssuerKeySpec{Grants: []v1alpha1.Grant{{
			NamespaceSelector: &metav1.LabelSelector{MatchLabels: map[string]string{"trusted": "yes"}}, Rule: rule,
		}}}}
		sets[rule] = must(grant.Compile(key))
	}
	return sets
}()

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A model is one SDCredential in a cluster of plain values, with a controller that does
// what Decide says.
type model struct {
	now time.Time

	// What is stored.
	credential *v1alpha1.SDCredential
	team       string // in the claims' source; "" if that is deleted
	secret     *modelSecret
	stored     []ledger.Token
	rule       string
	labelled   bool
	unwatched  bool
	keyID      string

	// What the process remembers.
	memory []ledger.Token
	pace   issuer.Pace
	wakeAt time.Time

	// What an observer has seen.
	serial int
	teams  map[int]string // of each token that was handed out, by index
	report *issuer.Report
}

type modelSecret struct {
	owner   types.UID
	digest  receipt.Digest
	receipt *receipt.Receipt
	team    string
}

func newModel() *model {
	m := &model{now: time.Unix(1_800_000_000, 0), team: "shop", labelled: true, keyID: "k0", teams: map[int]string{}}
	m.create()
	return m
}

func (m *model) next() int { m.serial++; return m.serial }

func (m *model) create() {
	m.credential = &v1alpha1.SDCredential{
		ObjectMeta: metav1.ObjectMeta{Namespace: owner.Namespace, Name: owner.Name, UID: types.UID(fmt.Sprint("uid", m.next()))},
		Spec: v1alpha1.SDCredentialSpec{
			Type: "t", State: v1alpha1.StateActive, Duration: "2h", Claims: &apiextensionsv1.JSON{Raw: []byte(`{"role":"clerk"}`)},
			ClaimsFrom: []v1alpha1.ClaimSource{{Claim: "team", ConfigMapKeyRef: &v1alpha1.KeyRef{Name: "source", Key: "team"}}},
		},
	}
}

func (m *model) clone() *model {
	c := *m
	c.credential, c.stored, c.memory, c.teams = m.credential.DeepCopy(), slices.Clone(m.stored), slices.Clone(m.memory), maps.Clone(m.teams)
	return &c
}

// restart loses all that is not stored.
func (m *model) restart() { m.memory, m.pace = slices.Clone(m.stored), issuer.Pace{} }

// flush writes the status list.
func (m *model) flush() {
	for i := range m.memory {
		m.memory[i].Stored = true
	}
	m.stored = slices.Clone(m.memory)
	for i := range m.stored {
		m.stored[i].Reservation = nil
	}
}

func (m *model) namespace() grant.Namespace {
	return grant.Namespace{Name: owner.Namespace, Labels: map[string]string{"trusted": map[bool]string{true: "yes"}[m.labelled]}}
}

func says(team string) func() grant.Subject {
	return func() grant.Subject { return grant.Subject{Claims: map[string]any{"team": team}} }
}

func (m *model) facts() issuer.Facts {
	grants := grantsOf[m.rule]
	f := issuer.Facts{Name: owner, Namespace: m.namespace(), Tokens: m.memory, Grants: map[types.NamespacedName]*grant.Set{keyName: grants}}
	if m.unwatched {
		return f
	}
	if f.Presence = issuer.Absent; m.credential == nil {
		return f
	}
	f.Presence, f.Credential, f.Pace, f.Desired = issuer.Present, m.credential, m.pace, m.desired()
	f.Key = issuer.Key{Name: keyName, ID: m.keyID, HasStatus: true}
	f.Secret = issuer.Secret{Name: owner.Name, Ownership: issuer.Missing}
	if s := m.secret; s != nil {
		if f.Secret.Ownership, f.Secret.Digest, f.Secret.Receipt = issuer.Owned, s.digest, s.receipt; s.owner != m.credential.UID {
			f.Secret.Ownership = issuer.Predecessor
		}
	}
	if t := f.InDoubt(); t != nil {
		if terms, err := grants.Reconsider(f.Namespace, t.Terms, says(m.secret.team)); err == nil {
			f.Secret.Terms = &terms
		} else {
			f.Secret.Refused = true
		}
	}
	return f
}

func (m *model) desired() issuer.Desired {
	request, err := issuance.NewRequest(m.credential, issuance.Issuer{Name: "https://issuer.example", Format: sdjwt.FormatVC, HasStatus: true},
		func(v1alpha1.ClaimSource) ([]byte, error) {
			if m.team == "" {
				return nil, errors.New("no source")
			}
			return []byte(m.team), nil
		})
	if err != nil {
		return issuer.Desired{Fault: issuer.Faultf(v1alpha1.ReasonInvalidSpec, "%v", err)}
	}
	inputs := must(request.Digest())
	desired := issuer.Desired{Request: request, Inputs: inputs[:]}
	if terms, err := grantsOf[m.rule].Allow(m.namespace(), request.Types, says(m.team)); err != nil {
		desired.Fault = issuer.Faultf(v1alpha1.ReasonNotGranted, "%v", err)
	} else {
		desired.Terms = &terms
	}
	return desired
}

// reconcile makes one decision and takes its step. It reports whether work is left.
func (m *model) reconcile() bool {
	f := m.facts()
	plan := issuer.Decide(f, m.now)
	m.memory, m.wakeAt, m.report = plan.Tokens, plan.WakeAt, plan.Report
	if plan.Report != nil {
		m.credential.Status = plan.Report.Status
	}
	isReservation := func(t ledger.Token) bool { return t.Reservation != nil }
	switch step := plan.Step.(type) {
	case issuer.AskTurn:
		m.pace.Turn = m.now
	case issuer.Reserve:
		t := ledger.Token{Entry: step.Entry, IssuerKey: step.Key, UID: step.Owner.UID, Reservation: &step.Reservation}
		if t.List, t.Indices = "list", []int{m.next()}; t.Content == "" {
			t.Content = fmt.Sprint("content", m.next())
		}
		m.memory = append(slices.DeleteFunc(m.memory, isReservation), t)
	case issuer.Sign:
		digest := receipt.DigestOf(map[string][]byte{"credential": fmt.Append(nil, m.next())})
		m.secret = &modelSecret{m.credential.UID, digest, f.Receipt(step, m.keyID, digest), m.team}
		m.teams[step.Reservation.Indices[0]], m.pace = m.team, issuer.Pace{Repairs: step.Repairs}
		m.memory[slices.IndexFunc(m.memory, isReservation)].Reservation = nil
	default:
		return slices.ContainsFunc(m.memory, func(t ledger.Token) bool { return !t.Stored })
	}
	return true
}

// settle works until nothing is left to do.
func (m *model) settle() {
	for moves := 0; m.reconcile(); moves++ {
		if m.flush(); moves > 10 {
			panic("the controller finds no rest")
		}
	}
}

// verdicts returns the stored status of each token that was handed out, by index.
func (m *model) verdicts() map[int]statuslist.Status {
	verdicts := map[int]statuslist.Status{}
	for _, t := range m.stored {
		if _, out := m.teams[t.Indices[0]]; out {
			verdicts[t.Indices[0]] = t.Status
		}
	}
	return verdicts
}
