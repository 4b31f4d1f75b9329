package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keyring"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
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
		w.rotates(second, 3)
		if w.awaitKey("corp", v1alpha1.ReasonKeyActive).Status.RemoteKey != "" || w.storedRing().Version != 1 || w.storeAvailable() != -1 {
			w.Error("something of the store is left")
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

func TestARemoteKeyThatIsDeletedAndMadeAgainWaitsForAPerson(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	old := w.issue("billing", "")
	vault.Delete(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "does not exist", "vault write transit/keys/")
	vault.Create(key.Status.RemoteKey, sdjwt.ES256)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	w.step(time.Hour)
	w.start()
	w.nudge(w.keyRef("corp"))
	if ids := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyLost, "kubectl annotate")); !slices.Equal(ids, publishedIDs(key)) {
		t.Errorf("published: %v", ids)
	}
	w.expect(valid, old)
	w.rotateNow(key.Status.ActiveKeyID)
	w.expect(valid, old, w.awaitRevision("billing", 2))
}

// replace deletes a key and makes it again with two versions, while the controller is not looking.
func (w *world) replace(vault *teststore.Vault, name string, config teststore.Fields) {
	w.stop()
	vault.Delete(name)
	vault.Create(name, sdjwt.ES256)
	vault.Rotate(name)
	vault.Write("transit/keys/"+name+"/config", config)
	w.start()
}

func TestARemadeKeyDoesNotPassForANewVersion(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]teststore.Fields{
		"no longer the key that was published": {"min_encryption_version": "2"},
		"below min_decryption_version":         {"min_encryption_version": "2", "min_decryption_version": "2"},
	} {
		t.Run(want, func(t *testing.T) {
			w, vault := newWorld(t), teststore.StartVault(t)
			key := w.addRemoteKey(vault)
			w.replace(vault, key.Status.RemoteKey, config)
			if ids := publishedIDs(w.awaitKey("corp", v1alpha1.ReasonKeyLost)); !slices.Equal(ids, publishedIDs(key)) {
				t.Fatalf("published: %v", ids)
			}
			w.awaitKey("corp", v1alpha1.ReasonKeyLost, want)
			w.rotateNow(key.Status.ActiveKeyID)
		})
	}
}

func TestAStagedKeyGoesWhenItsRemoteKeyIsRemadeButNotWhenTheActiveVersionIsHidden(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	name := key.Status.RemoteKey
	vault.Rotate(name)
	signsAt := w.staged()
	vault.Write("transit/keys/"+name+"/config", teststore.Fields{"min_encryption_version": "2", "min_decryption_version": "2"})
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "The next key signs at")
	w.stepTo(signsAt)
	second := w.activeAfter(key.Status.ActiveKeyID)

	vault.Rotate(name)
	w.staged()
	w.replace(vault, name, teststore.Fields{})
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	if ring := w.storedRing(); ring.At(keyring.Next) != nil || ring.At(keyring.Active).Public.ID != second {
		t.Errorf("the next key is %v", ring.At(keyring.Next))
	}
}

// The store is looked at once an hour, so only the request can show that a key was made.
func TestOneRequestReplacesALostRemoteKeyAtOnceEvenIfAWriteFails(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	key := w.addRemoteKey(vault)
	vault.Delete(key.Status.RemoteKey)
	w.options.KeyStores.Interval = time.Hour
	w.start()
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "does not exist")

	w.api.refuse("secrets/" + ringSecret)
	vault.Create(key.Status.RemoteKey, sdjwt.ES256)
	w.annotate(w.keyRef("corp"), v1alpha1.AnnotationRotate, "now")
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "no longer the key that was published")
	w.api.inject(nil, nil)
	w.activeAfter(key.Status.ActiveKeyID)
}

// The backoff starts at three minutes, so nothing may ask the store after the first refusals.
func TestAStoreThatThrottlesIsLeftAloneUntilTheBackoffEnds(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	var throttles atomic.Bool
	var requests atomic.Int64
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(vault.URL)))
	front := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if requests.Add(1); throttles.Load() && r.Method == http.MethodPost {
			out.WriteHeader(http.StatusTooManyRequests)
		} else {
			proxy.ServeHTTP(out, r)
		}
	}))
	t.Cleanup(front.Close)
	w.useStores(strings.Replace(teststore.Entry("store", w.home, vault), vault.URL, front.URL, 1))
	w.options.KeyStores.Interval = time.Hour
	w.start()
	vault.Create(w.remoteName("store", "corp"), sdjwt.ES256)
	w.addKey("keyStore: store, statusList: {enabled: false}")
	w.issue("first", "")

	throttles.Store(true)
	requests.Store(0)
	w.addCredential("second", "")
	w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "429")
	if quiet(); requests.Load() != 3 {
		t.Errorf("the store got %d requests, want the three tries of one call", requests.Load())
	}
}

func TestMovingAKeyWithACertificateWarnsOfItsLoss(t *testing.T) {
	w, vault := newWorld(t), teststore.StartVault(t)
	w.useStores(teststore.Entry("store", w.home, vault))
	vault.Create(w.remoteName("store", "corp"), sdjwt.ES256)
	key, data := tlsSecret(sdjwt.ES256)
	certify(key, data, w.now(), w.now().Add(time.Hour))
	w.addSecret("ca", v1alpha1.UseSigningKey, data)
	w.addKey("import: {secretName: ca}")
	w.patch(w.keyRef("corp"), "spec: {import: null, keyStore: store}")
	w.awaitKey("corp", v1alpha1.ReasonKeyActive, "signs next", "has no certificate")
}

func TestADisabledKeyOrADeletedAliasStopsSigning(t *testing.T) {
	w := newWorld(t)
	kms := teststore.StartKMS(t)
	key := w.addRemoteKey(kms)
	old := w.issue("billing", "")
	enable := kms.Disable(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "is disabled")
	enable()
	w.awaitKey("corp", v1alpha1.ReasonKeyActive)

	kms.Delete(key.Status.RemoteKey)
	w.awaitKey("corp", v1alpha1.ReasonKeyLost, "aws kms create-alias")
	w.addCredential("late", "")
	w.await("late", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonKeyLost)
	w.expect(valid, old)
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

func TestAHungStoreStopsOnlyItsOwnSigning(t *testing.T) {
	inEachStore(t, func(w *world, server teststore.Server) {
		w.options.KeyStores.Timeout = 3 * time.Second
		w.addRemoteKey(server)
		kept, doomed, doomedLater := w.issue("kept", ""), w.issue("doomed", ""), w.issue("doomed-later", "")
		resume := server.Hang()
		w.addCredential("waiting", "")
		w.patch(w.credentialRef("doomed"), "spec: {state: Revoked}")
		w.expect(sdjwt.Revoked, doomed)
		w.awaitKey("corp", v1alpha1.ReasonKeyStoreUnavailable, "does not answer in time")
		w.await("waiting", v1alpha1.ReasonIssuerNotReady, v1alpha1.ReasonKeyStoreUnavailable)
		if w.storeAvailable() != 0 {
			w.Error("the metric says that the store is available")
		}

		w.start()
		w.patch(w.credentialRef("doomed-later"), "spec: {state: Revoked}")
		w.expect(sdjwt.Revoked, doomedLater)
		w.expect(valid, kept)
		w.step(time.Minute)
		resume()
		w.expect(valid, w.awaitRevision("waiting", 1))
		w.listsAreSignedAfter(w.now())
		w.until("the metric says that the store is available", func() bool { return w.storeAvailable() == 1 })
	})
}

// No call times out here, so only the bound on a store's workers lets the local key through.
func TestHundredsOfCredentialsThatWaitForAStoreHoldUpNoOtherKey(t *testing.T) {
	w := newWorld(t)
	vault := teststore.StartVault(t)
	w.options.KeyStores.Timeout = time.Hour
	w.addRemoteKey(vault)
	w.issue("first", "")
	resume := vault.Hang()
	const waiting = 200
	for i := range waiting {
		w.addCredential(fmt.Sprint("waiting-", i), "")
	}
	w.create("IssuerKey", "local", "")
	w.create("SDCredential", "neighbour", "issuerKeyRef: {name: local}, type: t")
	w.awaitRevision("neighbour", 1)
	w.patch(w.credentialRef("neighbour"), "spec: {claims: {again: true}}")
	w.awaitRevision("neighbour", 2)
	resume()
	for i := range waiting {
		w.awaitRevision(fmt.Sprint("waiting-", i), 1)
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
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(vault.URL)))
	front := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if token := r.Header.Get("X-Vault-Token"); token != "" {
			session.Store(&token)
		}
		proxy.ServeHTTP(out, r)
	}))
	t.Cleanup(front.Close)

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
