package keystore_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

var corp = types.NamespacedName{Namespace: "platform", Name: "corp"}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is a watcher of one store.
type rig struct {
	*testing.T
	*keystore.Watcher
}

func watch(t *testing.T, settings string, interval time.Duration) rig {
	stores := must(keystore.Parse([]byte("- {name: s, namespaces: [platform], " + settings + "}")))
	w := keystore.NewWatcher(keystore.Options{Stores: stores, Interval: interval, Changed: func(types.NamespacedName) {}})
	go w.Start(t.Context()) //nolint:errcheck // it has no error
	return rig{t, w}
}

const often = 100 * time.Millisecond

func (r rig) nameOf(owner types.NamespacedName) string {
	return r.Stores.For("s", owner.Namespace).KeyName(owner)
}

// await waits for an answer whose error is want, and has this text in it.
func (r rig) await(q keystore.Query, want error, mention string) (answer keystore.Answer) {
	r.Helper()
	q.Store = "s"
	testcluster.Eventually(r, func() error {
		if answer = r.Ask(q); !errors.Is(answer.Err, want) || !strings.Contains(fmt.Sprint(answer.Err), mention) {
			return fmt.Errorf("got %v, want %v with %q", answer.Err, want, mention) //nolint:errorlint // both may be nil
		}
		return nil
	})
	return answer
}

func (r rig) key() *sdjwt.PrivateKey {
	r.Helper()
	return r.await(keystore.Query{Owner: corp}, nil, "").Key
}

func issue(key *sdjwt.PrivateKey) (string, error) {
	return sdjwt.Issue(sdjwt.Claims{"team": "shop"}, sdjwt.FormatSDJWT, sdjwt.IssueOptions{Key: key})
}

// verifyElsewhere checks a JWS with a library that the product does not use.
func verifyElsewhere(token string, key sdjwt.PublicKey) error {
	method := jwt.GetSigningMethod(strings.Replace(string(key.Algorithm), "Ed25519", "EdDSA", 1))
	if pss, ok := method.(*jwt.SigningMethodRSAPSS); ok { // without VerifyOptions it takes only a salt as long as the hash
		method = &jwt.SigningMethodRSAPSS{SigningMethodRSA: pss.SigningMethodRSA, Options: pss.Options}
	}
	token, _, _ = strings.Cut(token, "~")
	dot := strings.LastIndexByte(token, '.')
	return method.Verify(token[:dot], must(jwt.NewParser().DecodeSegment(token[dot+1:])), key.Key)
}

type creator interface {
	Settings() string
	Create(name string, alg sdjwt.Algorithm)
}

func TestEveryAlgorithmSignsCredentialsAndListsThatAnotherLibraryVerifies(t *testing.T) {
	t.Parallel()
	const inLocalKMS, notInLocalKMS = "ES256 ES384 ES512 RS256 RS384 RS512", "PS256 PS384 PS512 EdDSA Ed25519"
	for name, c := range map[string]struct {
		start      func(*testing.T) creator
		algorithms string
	}{
		"Vault":           {func(t *testing.T) creator { return teststore.StartVault(t) }, inLocalKMS + " " + notInLocalKMS},
		"local-kms":       {func(t *testing.T) creator { return teststore.StartKMS(t) }, inLocalKMS},
		"a mock of KMS's": {func(t *testing.T) creator { return startMockKMS(t) }, notInLocalKMS},
	} {
		t.Run(name, func(t *testing.T) {
			server := c.start(t)
			r := watch(t, server.Settings(), 0)
			for alg := range strings.FieldsSeq(c.algorithms) {
				q := keystore.Query{Owner: types.NamespacedName{Namespace: "platform", Name: "key." + strings.ToLower(alg)}, Algorithm: sdjwt.Algorithm(alg)}
				server.Create(r.nameOf(q.Owner), q.Algorithm)
				answer := r.await(q, nil, "")
				list := statuslist.Token{List: statuslist.New(8), URI: "https://issuer.example/1", IssuedAt: time.Now(), ExpiresAt: time.Now()}
				for _, token := range []string{must(issue(answer.Key)), must(list.Sign(answer.Key))} {
					if err := verifyElsewhere(token, answer.Key.Public()); err != nil || answer.Key.Algorithm != q.Algorithm {
						t.Errorf("%s: %v", alg, err)
					}
				}
				if !keystore.Proves(answer.Proof, answer.Key.Public(), r.nameOf(q.Owner)) || keystore.Proves(answer.Proof, answer.Key.Public(), "other-"+r.nameOf(q.Owner)) {
					t.Errorf("%s: the proof does not name just its owner", alg)
				}
			}
		})
	}
}

// A look comes an interval and its jitter after the last. A new version then takes a read and a
// trial signature, and the same for the version before it.
func TestTheDefaultsNoticeAChangeWithinAMinute(t *testing.T) {
	if worst := keystore.DefaultInterval*12/10 + 4*keystore.DefaultTimeout; worst > time.Minute {
		t.Errorf("it can take %v", worst)
	}
}

func TestAPinnedVersionSignsAfterARotationAndOnlyAsThePinnedKey(t *testing.T) {
	t.Parallel()
	for _, server := range []teststore.Server{teststore.StartVault(t), teststore.StartKMS(t)} {
		r := watch(t, server.Settings(), often)
		r.await(keystore.Query{Owner: corp}, keystore.ErrMissing, "")
		server.Create(r.nameOf(corp), sdjwt.ES256)
		first := r.await(keystore.Query{Owner: corp}, nil, "")
		r.await(keystore.Query{Owner: corp, Algorithm: sdjwt.ES384}, keystore.ErrUnfit, "use ES256")

		server.Rotate(r.nameOf(corp))
		pinned := r.await(keystore.Query{Owner: corp, Version: first.Version, Thumbprint: first.Key.ID}, nil, "")
		if err := verifyElsewhere(must(issue(pinned.Key)), first.Key.Public()); err != nil {
			t.Error(err)
		}
		r.await(keystore.Query{Owner: corp, Version: first.Version, Thumbprint: "another"}, keystore.ErrReplaced, "")
		r.await(keystore.Query{Owner: corp, Version: "alias/sdjwt-platform/other", Thumbprint: first.Key.ID}, keystore.ErrReplaced, "")
	}
}
