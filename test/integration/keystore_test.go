package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// useStores restarts the controller with this --key-stores, which it looks at often.
func (w *world) useStores(file string) {
	w.options.KeyStores.Stores, w.options.KeyStores.Interval = must(keystore.Parse([]byte(file))), 300*time.Millisecond
	w.start()
}

func (w *world) remoteName(store, key string) string {
	return w.options.KeyStores.Stores.For(store, w.home).KeyName(client.ObjectKeyFromObject(w.keyRef(key)))
}

// addRemoteKey makes corp a key in a store of the name "store".
func (w *world) addRemoteKey(server teststore.Server) (key *v1alpha1.IssuerKey) {
	w.useStores(teststore.Entry("store", w.home, server))
	server.Create(w.remoteName("store", "corp"), sdjwt.ES256)
	return w.addKey("keyStore: store")
}

func inEachStore(t *testing.T, test func(*world, teststore.Server)) {
	t.Parallel()
	t.Run("Vault", func(t *testing.T) { test(newWorld(t), teststore.StartVault(t)) })
	t.Run("local-kms", func(t *testing.T) { test(newWorld(t), teststore.StartKMS(t)) })
}

// rotates follows a staged rotation of corp, under which billing has reached a revision. The
// old key signs until the last second, and no token is refused.
func (w *world) rotates(old string, revision int64) (id string) {
	w.Helper()
	before := w.awaitRevision("billing", revision)
	w.stepTo(w.staged().Add(-time.Second))
	w.start()
	last := w.issue(fmt.Sprint("last-", revision), "")
	w.expect(valid, before, last)
	w.step(time.Second)
	id = w.activeAfter(old)
	after := w.awaitRevision("billing", revision+1)
	if w.expect(valid, before, last, after); kidOf(last) != old || kidOf(after) != id {
		w.Errorf("signed by %s, and then by %s", kidOf(last), kidOf(after))
	}
	return id
}

func (w *world) storeAvailable() float64 {
	for _, family := range must(w.registry.Gather()) {
		if family.GetName() == "sdjwt_key_store_available" {
			return family.Metric[0].Gauge.GetValue()
		}
	}
	return -1
}

func TestAKeyMovesIntoAStoreRotatesThereAndMovesOut(t *testing.T) {
	inEachStore(t, func(w *world, server teststore.Server) {
		w.useStores(teststore.Entry("store", w.home, server))
		local := w.addKey("").Status.ActiveKeyID
		w.issue("billing", "")
		w.patch(w.keyRef("corp"), "spec: {keyStore: store}")
		name := w.awaitKey("corp", v1alpha1.ReasonKeyActive, "Rotation is blocked", "does not exist").Status.RemoteKey
		w.awaitRotatable(v1alpha1.ReasonSourceMissing, name)
		server.Create(name, sdjwt.ES256)
		first := w.rotates(local, 1)
		if ring := string(w.secret(ringSecret).Data["keyring.json"]); strings.Contains(ring, `"d":`) || !strings.HasPrefix(ring, `{"version":2`) {
			w.Error("the ring keeps a private key, or has the wrong layout")
		}

		server.Rotate(name)
		second := w.rotates(first, 2)
		w.patch(w.keyRef("corp"), "spec: {keyStore: null}")
		w.awaitRotatable(v1alpha1.ReasonRotationBlocked, "asking for a rotation")
		w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "1")
		w.rotates(second, 3)
		if w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.RemoteKey != "" || w.storedRing().Version != 1 || w.storeAvailable() != -1 {
			w.Error("something of the store is left")
		}
		if slices.ContainsFunc(w.events(), func(e eventsv1.Event) bool { return strings.Contains(e.Note, keystore.ErrPending.Error()) }) {
			w.Error("the key was not ready for a moment")
		}
	})
}

func TestAKeyMovesBetweenStoresOnlyOnceTheNewOneSigns(t *testing.T) {
	w := newWorld(t)
	vault, kms := teststore.StartVault(t), teststore.StartKMS(t)
	first := w.addRemoteKey(vault).Status.ActiveKeyID
	w.useStores(teststore.Entry("store", w.home, vault) + teststore.Entry("aws", w.home, kms))
	w.issue("billing", "")
	kms.Create(w.remoteName("aws", "corp"), sdjwt.ES384)
	w.patch(w.keyRef("corp"), "spec: {keyStore: aws}")
	signsAt := w.staged()
	enable := kms.Disable(w.remoteName("aws", "corp"))
	w.awaitRotatable(v1alpha1.ReasonSourceMissing, "is disabled")
	w.stepTo(signsAt)
	w.keyStays(first, 2)
	w.expect(valid, w.issue("meanwhile", ""))
	enable()
	if token := w.awaitRevision("billing", 2); outline(token).Header["alg"] != "ES384" {
		t.Errorf("header: %v", outline(token).Header)
	}
}

func TestTheCommandInTheConditionMakesTheKey(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	w.useStores(teststore.Entry("vault", w.home, vault))
	w.create("IssuerKey", "corp", "keyStore: vault, algorithm: ES512")
	key := w.awaitKey("corp", v1alpha1.ReasonSourceMissing, "sdjwt-"+w.home+".corp")
	_, command, _ := strings.Cut(meta.FindStatusCondition(key.Status.Conditions, v1alpha1.ConditionReady).Message, "run: ")
	if output, err := vault.CLI(command).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	first := w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.ActiveKeyID

	w.patch(w.keyRef("corp"), "spec: {algorithm: EdDSA}")
	w.awaitRotatable(v1alpha1.ReasonInvalidSpec, "use ES512")
	w.keyStays(first, 1)
	for name, store := range map[string]string{"tenant/corp": "vault", "typo": "valut"} {
		w.create("IssuerKey", name, "keyStore: "+store)
		if key := w.awaitKey(name, v1alpha1.ReasonInvalidSpec, "no key store "+store); key.Status.JWKS != nil || key.Status.RemoteKey != "" {
			t.Errorf("status: %+v", key.Status)
		}
	}
	w.useStores(teststore.Entry("vault", w.tenant, vault))
	w.awaitKey("corp", v1alpha1.ReasonInvalidSpec, "no key store vault")
}

func TestMovingAKeyWithACertificateWarnsOfItsLoss(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	w.useStores(teststore.Entry("store", w.home, vault))
	vault.Create(w.remoteName("store", "corp"), sdjwt.ES256)
	w.importCertified(time.Hour)
	w.patch(w.keyRef("corp"), "spec: {import: null, keyStore: store}")
	w.awaitKey("corp", v1alpha1.ReasonKeyActive, "signs next", "has no certificate")
}

func TestAWithdrawnRemoteKeyWaitsForANewVersion(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	old := w.issue("billing", "")
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRevokeKeys, key.Status.ActiveKeyID)
	w.awaitKey("corp", v1alpha1.ReasonInvalidSpec, "has been withdrawn")
	w.expect(sdjwt.UntrustedIssuer, old)
	vault.Rotate(key.Status.RemoteKey)
	w.expect(valid, w.awaitRevision("billing", 2))
}

func TestARingThatNamesAnotherObjectsRemoteKeySignsNothing(t *testing.T) {
	inEachStore(t, func(w *world, server teststore.Server) {
		w.addRemoteKey(server)
		server.Create(w.remoteName("store", "other"), sdjwt.ES256)
		copied := w.secret(ringSecret)
		copied.Name, copied.Annotations["sdjwt.dev/issuer-key"] = "other-signing-key", "other"
		w.restore(copied)
		w.create("IssuerKey", "other", "keyStore: store")
		w.awaitKey("other", v1alpha1.ReasonKeyLost, "not proven")
		w.create("SDCredential", "loot", "issuerKeyRef: {name: other}, type: t")
		w.await("loot", v1alpha1.ReasonIssuerNotReady)
	})
}

func TestALostSecretOfARemoteKeyIsMadeAgain(t *testing.T) {
	w := newWorld(t)
	key := w.addRemoteKey(teststore.StartVault(t))
	token := w.issue("billing", "")
	w.delete(w.secretRef(ringSecret))
	w.keyStays(key.Status.ActiveKeyID, 1)
	w.stays("billing", 1, token)
	if w.storedRing().At(keyring.Active).Remote == nil {
		t.Error("the key is not remote")
	}
}

func (w *world) accountToken(name string, audiences ...string) string {
	account := &corev1.ServiceAccount{ObjectMeta: w.meta(name)}
	w.check(client.IgnoreAlreadyExists(cluster.Client.Create(w.Context(), account)))
	request := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{Audiences: audiences}}
	w.check(cluster.Client.SubResource("token").Create(w.Context(), account, request))
	return request.Status.Token
}

func TestAKubernetesLoginWorksAndNoTokenLeaks(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	reviewer := w.accountToken("reviewer")
	w.check(cluster.Client.Create(w.Context(), &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{Name: w.home + "-reviewer"},
		RoleRef:    rbacv1.RoleRef{Kind: "ClusterRole", Name: "system:auth-delegator"},
		Subjects:   []rbacv1.Subject{{Kind: "ServiceAccount", Namespace: w.home, Name: "reviewer"}},
	}))
	vault.Write("sys/auth/kubernetes", teststore.Fields{"type": "kubernetes"})
	vault.Write("auth/kubernetes/config", teststore.Fields{
		"kubernetes_host": cluster.Config.Host, "kubernetes_ca_cert": string(cluster.Config.CAData), "token_reviewer_jwt": reviewer, "disable_local_ca_jwt": "true",
	})
	vault.Write("auth/kubernetes/role/sdjwt", teststore.Fields{
		"bound_service_account_names": "controller", "bound_service_account_namespaces": w.home,
		"audience": "vault", "token_policies": teststore.Policy, "token_no_default_policy": "true", "token_ttl": "1h",
	})
	var session atomic.Pointer[string]
	front := testserver.InFrontOf(t, vault.URL, func(_ http.ResponseWriter, r *http.Request) bool {
		if token := r.Header.Get("X-Vault-Token"); token != "" {
			session.Store(&token)
		}
		return false
	})
	front.Start()

	file := filepath.Join(t.TempDir(), "token")
	wrong, right := w.accountToken("stranger", "vault"), w.accountToken("controller", "vault")
	w.check(os.WriteFile(file, []byte(wrong), 0o600))
	w.useStores(fmt.Sprintf("- {name: vault, namespaces: [%s], vault: {address: %q, login: {role: sdjwt, tokenFile: %q}}}", w.home, front.URL, file))
	vault.Create(w.remoteName("vault", "corp"), sdjwt.EdDSA)
	w.create("IssuerKey", "corp", "keyStore: vault")
	refused := w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "logging in", "not authorized")
	w.check(os.WriteFile(file, []byte(right), 0o600))
	w.issue("billing", "")
	front.Close()
	down := w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "connection refused")

	shown := w.logs.String() + string(must(json.Marshal([]any{refused, down, w.events(), w.storedRing()})))
	for _, token := range []string{wrong, right, *session.Load()} {
		if strings.Contains(shown, token) {
			t.Error("a token has leaked")
		}
	}
}
