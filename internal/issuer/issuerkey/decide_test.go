package issuerkey_test

import (
	"cmp"
	"crypto/rand"
	"errors"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuerkey"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A model is one IssuerKey and its Secret as plain values, with a controller that does what Decide says.
type model struct {
	issuerkey.Facts
	refuseWrites bool
	remote       *sdjwt.PrivateKey
}

func newModel(spec v1alpha1.IssuerKeySpec) *model {
	m := &model{remote: must(sdjwt.GenerateKey(sdjwt.ES256))}
	m.Key, m.Now = &v1alpha1.IssuerKey{Spec: spec}, time.Unix(1_800_000_000, 0)
	m.Key.Namespace, m.Key.Name = "home", "corp"
	stores := must(keystore.Parse([]byte("- {name: vault, namespaces: [home], vault: {address: 'http://127.0.0.1:1', tokenFile: /t}}")))
	proof := must(jose.Sign("ES256", m.remote.Signer, []byte("sdjwt.dev remote key of sdjwt-home.corp")))
	m.Install = &issuerkey.Install{PublicURL: "https://issuer.example", Stores: stores, Ask: func(keystore.Query) keystore.Answer {
		return keystore.Answer{Key: m.remote, Version: "1", Proof: proof}
	}}
	return m
}

// settle takes the three looks that a rotation needs at one time, and one more.
func (m *model) settle() {
	for range 4 {
		plan := issuerkey.Decide(m.Facts)
		var err error
		if plan.Write != nil && m.refuseWrites {
			err = errors.New("refused")
		} else if plan.Write != nil {
			m.Secret = plan.Write
		}
		outcome := plan.Conclude(err)
		status, _, err := outcome.Status()
		m.Key, m.Last = outcome.Marked(), outcome.State
		m.Key.Status = *must(status, err)
	}
}

func (m *model) annotate(name, value string) {
	metav1.SetMetaDataAnnotation(&m.Key.ObjectMeta, name, value)
}

func (m *model) rotate() { m.annotate(v1alpha1.AnnotationRotate, rand.Text()) }

func (m *model) wait(d time.Duration) { m.settle(); m.Now = m.Now.Add(d) }

// prune does what an earlier release does, with its CRD.
func (m *model) prune() {
	m.Key.Spec.KeyStore, m.Key.Spec.Holders, m.Key.Status.Holders, m.Last = "", v1alpha1.HoldersSecrets, "", nil
}

func reasonOf(fault *issuer.Fault) string { return cmp.Or(fault, new(issuer.Fault)).Reason }

func TestWhatBecomesOfAKey(t *testing.T) {
	const same, another, none = "the same key", "another key", "no key"
	const lost, blocked, conflict = v1alpha1.ReasonKeyLost, v1alpha1.ReasonRotationBlocked, v1alpha1.ReasonSecretConflict
	inVault := v1alpha1.IssuerKeySpec{KeyStore: "vault", Holders: v1alpha1.HoldersPods}
	for name, c := range map[string]struct {
		spec                 v1alpha1.IssuerKeySpec
		change               func(*model)
		signs                string
		published            int
		notReady, noRotation string
	}{
		"a restart":                        {change: func(m *model) { m.Last = nil }, signs: same, published: 1},
		"a second before its schedule":     {change: func(m *model) { m.wait(90*24*time.Hour - time.Second) }, signs: same, published: 1},
		"its schedule":                     {change: func(m *model) { m.wait(90 * 24 * time.Hour) }, signs: same, published: 2},
		"a second before a new key's turn": {change: func(m *model) { m.rotate(); m.wait(10*time.Minute - time.Second) }, signs: same, published: 2},
		"a new key's turn":                 {change: func(m *model) { m.rotate(); m.wait(10 * time.Minute) }, signs: another, published: 2},
		"the old key's last token":         {change: func(m *model) { m.rotate(); m.wait(10 * time.Minute); m.wait(time.Hour) }, signs: another, published: 1},
		"a token signed during its retirement": {change: func(m *model) {
			first := m.Last.Signer.ID
			m.rotate()
			m.wait(10 * time.Minute)
			m.settle()
			m.Expiries = map[string]time.Time{first: m.Now.Add(time.Hour + time.Second)}
			m.wait(time.Hour)
		}, signs: another, published: 2},
		"a withdrawal": {change: func(m *model) { m.annotate(v1alpha1.AnnotationRevokeKeys, m.Last.Signer.ID) }, signs: another, published: 1},
		"a withdrawal that cannot be stored": {change: func(m *model) {
			m.refuseWrites = true
			m.annotate(v1alpha1.AnnotationRevokeKeys, m.Last.Signer.ID)
		}, signs: none, notReady: v1alpha1.ReasonWriteFailed, noRotation: blocked},
		"a rotation that cannot be stored": {change: func(m *model) { m.refuseWrites = true; m.rotate() }, signs: same, published: 1, noRotation: blocked},
		"an immutable Secret":              {change: func(m *model) { m.Secret.Immutable = new(true); m.rotate() }, signs: same, published: 1, noRotation: blocked},
		"a lost Secret":                    {change: func(m *model) { m.Secret = nil }, signs: none, published: 1, notReady: lost, noRotation: lost},
		"a lost Secret, and no status":     {change: func(m *model) { m.Secret, m.Last, m.Key.Status = nil, nil, v1alpha1.IssuerKeyStatus{} }, signs: none, notReady: lost, noRotation: lost},
		"a lost Secret, and a request":     {change: func(m *model) { m.Secret = nil; m.rotate() }, signs: another, published: 2},
		"a reverted Secret": {change: func(m *model) {
			old := m.Secret
			m.rotate()
			m.wait(10 * time.Minute)
			m.Secret = old
		}, signs: same, published: 2, noRotation: v1alpha1.ReasonContested},
		"a spec that turns to pods":                        {change: func(m *model) { m.Key.Spec.Holders = v1alpha1.HoldersPods }, signs: none, published: 1, notReady: conflict, noRotation: conflict},
		"a remote key's lost Secret":                       {spec: inVault, change: func(m *model) { m.Secret = nil }, signs: same, published: 1},
		"a pruned spec":                                    {spec: inVault, change: func(m *model) { m.prune(); m.wait(365 * 24 * time.Hour) }, signs: same, published: 1, noRotation: blocked},
		"a pruned spec with an old request":                {spec: inVault, change: func(m *model) { m.rotate(); m.settle(); m.prune() }, signs: same, published: 1, noRotation: blocked},
		"a pruned spec with a request that was still open": {spec: inVault, change: func(m *model) { m.rotate(); m.prune() }, signs: same, published: 1, noRotation: blocked},
		"a pruned spec, and a withdrawal": {spec: inVault, change: func(m *model) {
			m.annotate(v1alpha1.AnnotationRevokeKeys, m.Last.Signer.ID)
			m.prune()
		}, signs: none, notReady: lost, noRotation: blocked},
		"a pruned spec, and a request": {spec: inVault, change: func(m *model) { m.prune(); m.settle(); m.rotate(); m.wait(10 * time.Minute) }, signs: another, published: 2},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(c.spec)
			m.Longest = time.Hour
			m.settle()
			first, holders := m.Last.Signer.ID, m.Last.Settings.Holders
			c.change(m)
			m.settle()

			s, signs := m.Last, none
			if s.Signer != nil {
				signs = map[bool]string{true: same, false: another}[s.Signer.ID == first]
			}
			if signs != c.signs || len(s.Published) != c.published || reasonOf(s.Obstacle) != c.notReady || reasonOf(s.RotationObstacle) != c.noRotation {
				t.Errorf("%s signs, %d are published, and the obstacles are %v and %v", signs, len(s.Published), s.Obstacle, s.RotationObstacle)
			}
			if s.Settings.Holders != holders {
				t.Errorf("it is for %s now", s.Settings.Holders)
			}
		})
	}
}

func TestNothingIsDecidedBeforeAKeyStoreHasAnswered(t *testing.T) {
	m := newModel(v1alpha1.IssuerKeySpec{KeyStore: "vault"})
	m.Ask = func(keystore.Query) keystore.Answer { return keystore.Answer{Err: keystore.ErrPending} }
	if issuerkey.Decide(m.Facts) != nil {
		t.Error("there is a plan")
	}
}
