package webhookcert_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

const day = 24 * time.Hour

var cluster *testcluster.Cluster

func TestMain(m *testing.M) { os.Exit(testcluster.Run(m, &cluster)) }

type fixture struct {
	*testing.T
	keeper webhookcert.Keeper
	now    time.Time
}

func newFixture(t *testing.T) *fixture {
	namespace := cluster.Namespace(t)
	f := &fixture{T: t, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	f.keeper = webhookcert.Keeper{
		Reader:  cluster.Client,
		Writer:  cluster.Client,
		Now:     func() time.Time { return f.now },
		Service: client.ObjectKey{Namespace: namespace, Name: "verifier"},
		Webhook: namespace,
	}
	f.must(cluster.Client.Create(t.Context(), f.newWebhook()))
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) newWebhook() *admissionv1.ValidatingWebhookConfiguration {
	return &admissionv1.ValidatingWebhookConfiguration{
		ObjectMeta: metav1.ObjectMeta{Name: f.keeper.Webhook},
		Webhooks: []admissionv1.ValidatingWebhook{{
			Name:                    "pods.sdjwt.dev",
			AdmissionReviewVersions: []string{"v1"},
			SideEffects:             new(admissionv1.SideEffectClassNone),
			ClientConfig:            admissionv1.WebhookClientConfig{URL: new("https://127.0.0.1:1")},
		}},
	}
}

func (f *fixture) meta(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: f.keeper.Service.Namespace, Name: name}
}

// A state is the four objects at one time.
type state struct {
	authority, serving corev1.Secret
	configMap          corev1.ConfigMap
	webhook            admissionv1.ValidatingWebhookConfiguration
}

func (s *state) objects() []client.Object {
	return []client.Object{&s.authority, &s.serving, &s.configMap, &s.webhook}
}

func (s *state) bundle() []byte { return s.webhook.Webhooks[0].ClientConfig.CABundle }
func (s *state) leaf() []byte   { return s.serving.Data["tls.crt"] }

func (f *fixture) read() *state {
	f.Helper()
	s := &state{}
	for i, name := range []string{"verifier-ca", "verifier-tls", "verifier-ca", f.keeper.Webhook} {
		f.must(cluster.Client.Get(f.Context(), client.ObjectKey{Namespace: f.keeper.Service.Namespace, Name: name}, s.objects()[i]))
	}
	return s
}

// sync lets time pass, and checks that clients of both kinds then trust the verifier.
func (f *fixture) sync(wait time.Duration) *state {
	f.Helper()
	f.now = f.now.Add(wait)
	f.must(f.keeper.Sync(f.Context()))
	s := f.read()
	f.must(f.connect(s, s))
	if s.configMap.Data["ca.crt"] != string(s.bundle()) {
		f.Fatal("the ConfigMap and the webhook have different bundles")
	}
	return s
}

// connect judges the certificate of one state with the bundle of another.
func (f *fixture) connect(caller, server *state) error {
	served, err := tls.X509KeyPair(server.leaf(), server.serving.Data["tls.key"])
	if err != nil {
		return err
	}
	roots, intermediates := x509.NewCertPool(), x509.NewCertPool()
	intermediates.AppendCertsFromPEM(server.leaf())
	roots.AppendCertsFromPEM(caller.bundle())
	for _, name := range append([]string{"verifier." + f.keeper.Service.Namespace + ".svc"}, f.keeper.ExtraNames...) {
		if _, err := served.Leaf.Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates, DNSName: name, CurrentTime: f.now}); err != nil {
			return fmt.Errorf("on %s: %w", f.now.Format(time.DateOnly), err)
		}
	}
	return nil
}

func (f *fixture) wantError(err error, text string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		f.Fatalf("got %v, want an error with %q", err, text)
	}
}

func TestNothingIsWrittenUntilRenewalIsDue(t *testing.T) {
	f := newFixture(t)
	first, later := f.sync(0), f.sync(60*day-time.Second)
	for i, object := range later.objects() {
		if object.GetResourceVersion() != first.objects()[i].GetResourceVersion() {
			t.Errorf("%T %s was written", object, object.GetName())
		}
	}
	renewed := f.sync(time.Second)
	if bytes.Equal(renewed.leaf(), first.leaf()) || !bytes.Equal(renewed.bundle(), first.bundle()) {
		t.Error("want a new certificate from the same CA after 60 days")
	}
}

func TestOnlyTheControllerHasTheCAKey(t *testing.T) {
	s := newFixture(t).sync(0)
	for name, value := range s.serving.Data {
		if _, err := tls.X509KeyPair(s.bundle(), value); err == nil {
			t.Errorf("%s of the verifier's Secret is the CA's key", name)
		}
	}
	if bytes.Contains(s.bundle(), []byte("PRIVATE")) {
		t.Error("the bundle holds a key")
	}
}

// The verifier's files and the clients' bundles change at different times, so each
// must work with what the other had before.
func TestNoRenewalBreaksAConnection(t *testing.T) {
	f := newFixture(t)
	history := []*state{f.sync(0)}
	for range 150 {
		s := f.sync(25 * day)
		f.must(f.connect(s, history[len(history)-1]))
		f.must(f.connect(history[max(0, len(history)-8)], s)) // a copy that is 200 days old
		history = append(history, s)
	}
	last := history[len(history)-1]
	f.wantError(f.connect(history[0], last), "unknown authority")
	if n := bytes.Count(last.bundle(), []byte("BEGIN")); n != 1 {
		t.Errorf("the bundle has %d certificates after the first CA has ended", n)
	}
}

func TestRecoversAfterEverythingExpired(t *testing.T) {
	f := newFixture(t)
	f.sync(0)
	f.sync(4000 * day)
}

func TestADeletedCAIsTrustedUntilTheVerifierHasMovedOn(t *testing.T) {
	f := newFixture(t)
	old := f.sync(0)
	f.must(cluster.Client.Delete(t.Context(), &old.authority))
	f.must(f.connect(f.sync(day), old))
	f.must(f.connect(f.sync(10*time.Minute-time.Second), old))
	f.wantError(f.connect(f.sync(time.Second), old), "unknown authority")
}

func TestWhatIsLostOrDamagedIsMadeAgainFromTheSameCA(t *testing.T) {
	f := newFixture(t)
	first := f.sync(0)
	f.must(cluster.Client.Delete(t.Context(), &first.serving))
	f.must(cluster.Client.Delete(t.Context(), &first.configMap))
	second := f.sync(0)
	second.serving.Data["tls.key"] = []byte("damaged")
	f.must(cluster.Client.Update(t.Context(), &second.serving))
	if !bytes.Equal(f.sync(0).bundle(), first.bundle()) {
		t.Error("the bundle changed")
	}
}

func TestTheCertificateFollowsItsNames(t *testing.T) {
	f := newFixture(t)
	f.sync(0)
	extra := []string{"sdjwt.example.com", "192.0.2.1", "2001:db8::1"}
	f.keeper.ExtraNames = extra
	if !bytes.Equal(f.sync(0).leaf(), f.sync(0).leaf()) {
		t.Error("the certificate is made again at each sync")
	}
	f.keeper.ExtraNames = slices.Clone(extra[1:])
	fewer := f.sync(0)
	f.keeper.ExtraNames = extra
	f.wantError(f.connect(fewer, fewer), "not sdjwt.example.com")
}

func TestAnyReplicaFillsANewWebhookButOnlyTheLeaderRenews(t *testing.T) {
	f := newFixture(t)
	first := f.sync(0)
	f.must(cluster.Client.Delete(t.Context(), &first.webhook))
	f.must(f.keeper.Sync(t.Context()))

	elected := make(chan struct{})
	f.keeper.Elected, f.now = elected, f.now.Add(70*day)
	go func() { _ = f.keeper.Start(t.Context()) }() // it returns nil when the test ends
	f.must(cluster.Client.Create(t.Context(), f.newWebhook()))
	testcluster.Eventually(t, func() error { return f.connect(f.read(), first) })
	if !bytes.Equal(f.read().leaf(), first.leaf()) {
		t.Fatal("a replica that does not lead renewed the certificate")
	}

	close(elected)
	testcluster.Eventually(t, func() error {
		if bytes.Equal(f.read().leaf(), first.leaf()) {
			return errors.New("the leader did not renew the certificate")
		}
		return nil
	})
}

func TestSomeoneElsesObjectIsLeftAlone(t *testing.T) {
	for name, object := range map[string]func(*fixture) client.Object{
		"the CA's Secret":       func(f *fixture) client.Object { return &corev1.Secret{ObjectMeta: f.meta("verifier-ca")} },
		"the verifier's Secret": func(f *fixture) client.Object { return &corev1.Secret{ObjectMeta: f.meta("verifier-tls")} },
		"the ConfigMap":         func(f *fixture) client.Object { return &corev1.ConfigMap{ObjectMeta: f.meta("verifier-ca")} },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			theirs := object(f)
			f.must(cluster.Client.Create(t.Context(), theirs))
			f.wantError(f.keeper.Sync(t.Context()), "someone else's")
			// An update with the first resourceVersion passes only if nothing was written.
			f.must(cluster.Client.Update(t.Context(), theirs))
		})
	}
}

func TestAnUnreadableCAIsNotReplaced(t *testing.T) {
	f := newFixture(t)
	s := f.sync(0)
	s.authority.Data = map[string][]byte{"authorities.v2.pem": []byte("from a later version")}
	f.must(cluster.Client.Update(t.Context(), &s.authority))
	f.wantError(f.keeper.Sync(t.Context()), "restore it, or delete it")
	if f.read().authority.ResourceVersion != s.authority.ResourceVersion {
		t.Error("the Secret was written")
	}
}
