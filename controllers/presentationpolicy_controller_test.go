package controllers

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

var cluster *testcluster.Cluster

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

// A policyWorld is a namespace with the published issuer corp, and the policy p that is not created yet.
type policyWorld struct {
	*testing.T
	corp   *testissuer.Issuer
	policy *v1alpha1.PresentationPolicy
	clock  *testissuer.Clock
	ca     atomic.Value // a string; empty while there is none
	scheme string       // the verifier's
	writes atomic.Int32
}

func newPolicyWorld(t *testing.T) *policyWorld {
	t.Parallel()
	w := &policyWorld{T: t, scheme: "https", clock: testissuer.NewClock(), corp: testissuer.New(t, cluster.Namespace(t), "corp", time.Now)}
	w.corp.PublishKeys(cluster.Client)
	w.policy = w.corp.Policy("p")
	w.policy.Spec.SecretName = "guard"
	w.ca.Store("first CA")
	return w
}

func (w *policyWorld) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

type writeCounter struct {
	http.RoundTripper
	writes *atomic.Int32
}

func (c writeCounter) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method != http.MethodGet {
		c.writes.Add(1)
	}
	return c.RoundTripper.RoundTrip(r)
}

// install runs the policy controller of an install whose verifier is https://<name>.
func (w *policyWorld) install(name string) (r *policyReconciler, stop func()) {
	options, err := ManagerOptions([]string{w.corp.Namespace})
	w.must(err)
	options.Metrics.BindAddress, options.Controller.SkipNameValidation = "0", new(true)
	config := rest.CopyConfig(cluster.Config)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return writeCounter{next, &w.writes} })
	mgr, err := manager.New(config, options)
	w.must(err)
	readCA := func(context.Context) ([]byte, error) {
		if ca := w.ca.Load().(string); ca != "" {
			return []byte(ca), nil
		}
		return nil, errors.New("it is not made yet")
	}
	r = &policyReconciler{operator: &operator{
		Options: Options{Install: name, VerifierURL: w.scheme + "://" + name, VerifierCA: readCA, Now: w.clock.Now, Metrics: prometheus.NewRegistry()},
		client:  brake.New(mgr.GetClient()), live: mgr.GetAPIReader(),
	}}
	w.must(r.setup(w.Context(), mgr))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- mgr.Start(ctx) }()
	stop = sync.OnceFunc(func() { cancel(); w.must(<-ended) })
	w.Cleanup(stop)
	return r, stop
}

func (w *policyWorld) await(reason, message string) {
	w.Helper()
	testcluster.Eventually(w, func() error {
		w.must(cluster.Client.Get(w.Context(), client.ObjectKeyFromObject(w.policy), w.policy))
		c := meta.FindStatusCondition(w.policy.Status.Conditions, v1alpha1.ConditionReady)
		if c == nil || (c.Status == metav1.ConditionTrue) != (reason == v1alpha1.ReasonCompiled) || c.Reason != reason || !strings.Contains(c.Message, message) ||
			c.ObservedGeneration != w.policy.Generation || w.policy.Status.ObservedGeneration != w.policy.Generation {
			return fmt.Errorf("got %+v, want %s", w.policy.Status, reason)
		}
		return nil
	})
}

func (w *policyWorld) patch(object client.Object, change func()) {
	w.Helper()
	before := client.MergeFrom(object.DeepCopyObject().(client.Object))
	change()
	w.must(cluster.Client.Patch(w.Context(), object, before))
}

// awaitSecret waits until the policy's Secret is whole, and has these entries beside policy,
// headers and the token.
func (w *policyWorld) awaitSecret(entries map[string]string) *corev1.Secret {
	w.Helper()
	entries["policy"] = w.policy.Namespace + "/p"
	if _, given := entries["headers"]; !given {
		entries["headers"] = ""
	}
	var secret *corev1.Secret
	testcluster.Eventually(w, func() error {
		secret = &corev1.Secret{}
		err := cluster.Client.Get(w.Context(), nameIn(w.policy.Namespace, w.policy.Spec.SecretName), secret)
		if entries["bundle.token"] = string(secret.Data["bundle.token"]); err == nil && (len(entries["bundle.token"]) < 26 || fmt.Sprintf("%s", secret.Data) != fmt.Sprint(entries) || !metav1.IsControlledBy(secret, w.policy) || secret.Labels[v1alpha1.LabelUse] != "policy") {
			err = fmt.Errorf("got %s with %+v", secret.Data, secret.ObjectMeta)
		}
		return err
	})
	return secret
}

func usual() map[string]string {
	return map[string]string{"verifier.url": "https://a", "ca.crt": "first CA"}
}

// expectRest checks that a reconcile of what the API server now holds writes nothing.
func (w *policyWorld) expectRest(r *policyReconciler) {
	w.Helper()
	testcluster.Eventually(w, func() error {
		before := w.writes.Load()
		_, err := r.Reconcile(w.Context(), reconcile.Request{NamespacedName: client.ObjectKeyFromObject(w.policy)})
		if err == nil && w.writes.Load() != before {
			err = errors.New("something that had not changed was written")
		}
		return err
	})
}

func TestAPolicysConditionFollowsItsSpecAndItsKeys(t *testing.T) {
	w := newPolicyWorld(t)
	r, _ := w.install("a")
	late := testissuer.New(t, w.corp.Namespace, "late", time.Now)
	w.policy = late.Policy("p")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.await(v1alpha1.ReasonIssuerNotReady, "not found")
	w.must(cluster.Client.Create(t.Context(), late.Object()))
	w.await(v1alpha1.ReasonIssuerNotReady, "published no key")
	late.PublishKeys(cluster.Client)
	w.await(v1alpha1.ReasonCompiled, "in force")
	w.expectRest(r)

	spec := &w.policy.Spec
	w.patch(w.policy, func() { spec.Mode = v1alpha1.ModeAudit })
	w.await(v1alpha1.ReasonCompiled, "only audits")
	w.patch(w.policy, func() { spec.Rule = "claim.team == 'shop'" })
	w.await(v1alpha1.ReasonInvalidSpec, "spec.rule: line 1, column 1: undeclared reference to 'claim'")
	w.patch(w.policy, func() { spec.Rule, spec.Headers = "", map[string]string{strings.Repeat("é", 40_000): "team"} })
	w.await(v1alpha1.ReasonInvalidSpec, "spec.headers")
}

func TestAPolicysSecretFollowsTheCAAndItsName(t *testing.T) {
	w := newPolicyWorld(t)
	w.ca.Store("")
	w.install("a")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.await(v1alpha1.ReasonSourceMissing, "waits for the verifier's CA: it is not made yet")
	w.ca.Store("first CA")
	w.awaitSecret(usual())
	w.await(v1alpha1.ReasonCompiled, "")
	w.ca.Store("second CA")
	second := map[string]string{"verifier.url": "https://a", "ca.crt": "second CA"}
	secret := w.awaitSecret(second)

	w.ca.Store("") // what was last read stays
	for _, name := range []string{"renamed", ""} {
		w.patch(w.policy, func() { w.policy.Spec.SecretName = name })
		w.await(v1alpha1.ReasonCompiled, "")
		if err := cluster.Client.Get(t.Context(), client.ObjectKeyFromObject(secret), secret); !apierrors.IsNotFound(err) {
			t.Fatalf("the former Secret %s: %v", secret.Name, err)
		}
		if name != "" {
			secret = w.awaitSecret(second)
		}
	}
}

func TestAPolicysSecretIsRepairedAndKeepsWhatOthersAdd(t *testing.T) {
	w := newPolicyWorld(t)
	r, _ := w.install("a")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.must(cluster.Client.Delete(t.Context(), w.awaitSecret(usual())))
	secret, entries := w.awaitSecret(usual()), usual()

	entries["tls.crt"] = "mine"
	w.patch(secret, func() { secret.Data["tls.crt"], secret.Labels["team"] = []byte("mine"), "shop" })
	w.expectRest(r)
	if w.awaitSecret(entries).ResourceVersion != secret.ResourceVersion {
		t.Error("an added entry was taken for damage")
	}
	for _, damage := range []func(){
		func() { secret.Data["verifier.url"] = []byte("https://other") },
		func() { delete(secret.Data, "policy") },
		func() { delete(secret.Labels, v1alpha1.LabelUse) },
		func() { secret.OwnerReferences = nil },
		func() { secret.OwnerReferences[0].UID = "of-an-earlier-policy" },
	} {
		w.patch(secret, damage)
		if secret = w.awaitSecret(entries); secret.Labels["team"] != "shop" {
			t.Fatal("an added label was lost")
		}
	}
}

func (w *policyWorld) awaitTokenHash(want string) {
	w.Helper()
	testcluster.Eventually(w, func() error {
		var now v1alpha1.PresentationPolicy
		if w.must(cluster.Client.Get(w.Context(), client.ObjectKeyFromObject(w.policy), &now)); now.Status.TokenHash != want {
			return fmt.Errorf("the token's hash is %q, want %q", now.Status.TokenHash, want)
		}
		return nil
	})
}

func TestTheStatusHasTheHashOfTheTokenThatGuardsHold(t *testing.T) {
	w := newPolicyWorld(t)
	_, stop := w.install("a")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	hash := func(s *corev1.Secret) string { return fmt.Sprintf("%x", sha256.Sum256(s.Data["bundle.token"])) }
	secret := w.awaitSecret(usual())
	first := hash(secret)
	w.awaitTokenHash(first)

	w.patch(w.policy, func() { w.policy.Spec.Headers = map[string]string{"X-Team": "team", "X-Sub": "sub", "A\nB": "sub"} })
	mapped := usual()
	mapped["headers"] = "X-Sub\nX-Team\n"
	if secret = w.awaitSecret(mapped); hash(secret) != first {
		t.Error("an edit replaced the token")
	}
	w.patch(secret, func() { secret.Data["bundle.token"] = []byte("guessable") })
	if secret = w.awaitSecret(mapped); hash(secret) == first {
		t.Error("the token came back")
	}
	w.awaitTokenHash(hash(secret))

	// A restore brings no status, and the verifier's CA may be yet to come.
	stop()
	w.must(cluster.Client.Delete(t.Context(), w.policy))
	w.policy = &v1alpha1.PresentationPolicy{ObjectMeta: metav1.ObjectMeta{Namespace: w.policy.Namespace, Name: "p"}, Spec: w.policy.Spec}
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.ca.Store("")
	w.install("a")
	w.awaitTokenHash(hash(secret))

	w.patch(w.policy, func() { w.policy.Spec.SecretName = "" })
	w.awaitTokenHash("")
}

func TestAPolicyIsNotReadyWithAnAddressThatNoGuardAccepts(t *testing.T) {
	w := newPolicyWorld(t)
	w.scheme = "http"
	w.install("verifier")
	w.must(cluster.Client.Create(w.Context(), w.policy))
	w.await(v1alpha1.ReasonNoEndpoint, "plain HTTP off loopback")
	if err := cluster.Client.Get(w.Context(), nameIn(w.corp.Namespace, "guard"), new(corev1.Secret)); !apierrors.IsNotFound(err) {
		t.Errorf("reading the Secret: %v", err)
	}
}

func TestServiceNamesWithNoCASayWhatToSetAndHoldNothingElseBack(t *testing.T) {
	w := newPolicyWorld(t)
	w.install("a")
	w.policy.Spec.ServiceNames = []string{"payments"}
	w.must(cluster.Client.Create(w.Context(), w.policy))
	w.await(v1alpha1.ReasonSourceMissing, "--services-ca")
	w.awaitSecret(usual())
}

func TestAPolicyLeavesAnothersSecretAlone(t *testing.T) {
	w := newPolicyWorld(t)
	w.install("a")
	w.policy.Spec.SecretName = ""
	w.must(cluster.Client.Create(t.Context(), w.policy))
	ownedBy := func(kind, name string) []metav1.OwnerReference {
		return []metav1.OwnerReference{{APIVersion: v1alpha1.GroupVersion.String(), Kind: kind, Name: name, UID: "1", Controller: new(true)}}
	}
	var theirs *corev1.Secret
	for _, object := range []metav1.ObjectMeta{
		{Name: "a-users"},
		{Name: "a-copy-from-elsewhere", Labels: map[string]string{v1alpha1.LabelUse: v1alpha1.UsePolicy}},
		{Name: "a-credentials", OwnerReferences: ownedBy("SDCredential", "p")},
		{Name: "a-signing-key", OwnerReferences: ownedBy(policyKind, "p"), Labels: map[string]string{v1alpha1.LabelUse: v1alpha1.UseSigningKey}},
		{Name: "another-policys", OwnerReferences: ownedBy(policyKind, "q")},
	} {
		former := theirs
		theirs = &corev1.Secret{ObjectMeta: object, StringData: map[string]string{"policy": "other/p"}}
		theirs.Namespace = w.policy.Namespace
		w.must(cluster.Client.Create(t.Context(), theirs))
		w.patch(w.policy, func() { w.policy.Spec.SecretName = theirs.Name })
		w.await(v1alpha1.ReasonSecretConflict, theirs.Name+" is not this policy's")
		// An update with the first resourceVersion passes only if nothing was written or deleted.
		w.must(cluster.Client.Update(t.Context(), theirs))
		if former != nil {
			w.must(cluster.Client.Update(t.Context(), former))
		}
	}
	w.must(cluster.Client.Delete(t.Context(), theirs))
	w.awaitSecret(usual())
}

func TestASecondInstallLeavesAPolicysSecretToTheFirstWhileThatAnswers(t *testing.T) {
	w := newPolicyWorld(t)
	a, stopA := w.install("a")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	w.await(v1alpha1.ReasonCompiled, "")
	first := w.awaitSecret(usual())
	b, _ := w.install("b")
	awaitAsked := func(answered bool) {
		testcluster.Eventually(t, func() error {
			_, _ = b.Reconcile(t.Context(), reconcile.Request{NamespacedName: client.ObjectKeyFromObject(w.policy)}) // its timer goes by real time
			w.policy.Status = v1alpha1.PresentationPolicyStatus{}
			w.await(v1alpha1.ReasonCompiled, "")
			if c := w.policy.Status.Controller; c.Name != "a" || c.Standby != "b" || c.Answered != answered || w.clock.Now().Sub(c.AskedAt.Time) >= time.Second {
				return fmt.Errorf("got %+v", c)
			}
			return nil
		})
	}
	for range 2 {
		awaitAsked(true)
		w.expectRest(a)
		w.expectRest(b)
		w.clock.Advance(issuer.ClaimPatience)
	}
	awaitAsked(true)
	if w.awaitSecret(usual()).ResourceVersion != first.ResourceVersion {
		t.Error("the Secret was written again")
	}

	stopA()
	w.clock.Advance(issuer.ClaimPatience)
	awaitAsked(false)
	w.clock.Advance(issuer.ClaimPatience)
	w.patch(w.policy, func() { w.policy.Labels = map[string]string{"look": "again"} })
	w.awaitSecret(map[string]string{"verifier.url": "https://b", "ca.crt": "first CA"})
}

func TestASyncToolDoesNotMakeThePolicyControllerSpin(t *testing.T) {
	w := newPolicyWorld(t)
	w.install("a")
	w.must(cluster.Client.Create(t.Context(), w.policy))
	secret := w.awaitSecret(usual())
	testcluster.Eventually(t, func() error {
		for range 10 {
			w.must(cluster.Client.Patch(t.Context(), secret, client.RawPatch(types.MergePatchType, []byte(`{"stringData": {"ca.crt": "from git"}}`))))
		}
		w.must(cluster.Client.Get(t.Context(), client.ObjectKeyFromObject(w.policy), w.policy))
		if c := meta.FindStatusCondition(w.policy.Status.Conditions, v1alpha1.ConditionReady); c == nil || c.Reason != v1alpha1.ReasonContested {
			return fmt.Errorf("got %+v", c)
		}
		return nil
	})
	w.awaitSecret(usual())
	w.await(v1alpha1.ReasonCompiled, "")
}
