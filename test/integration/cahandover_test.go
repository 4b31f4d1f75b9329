package integration

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

func TestANewLeaderGoesOnWithAChangeOfTheEndpointsCA(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "") // the pod's mount keeps this ca.crt
	p, first := w.addPod("one", "billing"), w.secret("billing").Data["ca.crt"]
	w.delete(w.secretRef("sdjwt-operator-issuance-ca"))
	w.until("a new CA is published", func() bool { return !bytes.Equal(w.secret("billing").Data["ca.crt"], first) })
	w.start()
	w.fetch("billing", p)
}

// newServiceWorld has the policy payments for that Service, and the credential billing that calls
// it. The services' CA takes a step at each call of sync.
func newServiceWorld(t *testing.T) (_ *world, sync func()) {
	var authority webhookcert.Authority
	w := newWorld(t, func(w *world) {
		authority = webhookcert.NewAuthority(webhookcert.DirectOptions{
			Name: client.ObjectKey{Namespace: w.home, Name: "services"}, Reader: cluster.Client, Writer: cluster.Client, Now: w.now,
		})
		w.options.ServiceCA, w.options.ClusterDomain = authority, "corp.internal"
	})
	sync = func() { w.check(authority.Sync(context.WithoutCancel(w.Context()))) }
	sync()
	w.addKey("")
	w.addGuarded("payments")
	w.issue("billing", "duration: 30d, services: [{url: 'https://payments.$home.svc', port: 9001}]")
	return w, sync
}

func (w *world) addGuarded(name string) *x509.Certificate {
	w.Helper()
	w.create("PresentationPolicy", name, fmt.Sprintf("issuers: [{issuerKeyRef: {name: corp}}], audience: a, secretName: %s, serviceNames: [%[1]s]", name))
	w.until(name+" has a Secret", func() bool { return w.read(w.secretRef(name)) == nil })
	return w.served(name)
}

// served returns the certificate in a policy's Secret, or nil.
func (w *world) served(name string) *x509.Certificate {
	data := w.secret(name).Data
	pair, _ := tls.X509KeyPair(data["tls.crt"], data["tls.key"])
	return pair.Leaf
}

func (w *world) awaitReplaced(name string, before *x509.Certificate) (now *x509.Certificate) {
	w.Helper()
	w.until(name+" has another certificate", func() bool { now = w.served(name); return !now.Equal(before) })
	return now
}

func (w *world) servicesCA() []byte { return w.secret("billing").Data["services-ca.crt"] }

func (w *world) accepts(bundle []byte, served *x509.Certificate) error {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	_, err := served.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: w.now()})
	return err
}

func TestAServicesCertificateHasItsOwnNamespacesNamesAndIsRenewed(t *testing.T) {
	w, _ := newServiceWorld(t)
	first, policy := w.served("payments"), &v1alpha1.PresentationPolicy{ObjectMeta: w.meta("payments")}
	host := "payments." + w.home + ".svc"
	if !slices.Equal(first.DNSNames, []string{host, host + ".corp.internal"}) || first.IsCA || first.NotAfter.Sub(w.now()) != 72*time.Hour {
		t.Fatalf("the certificate is for %v until %v", first.DNSNames, first.NotAfter)
	}
	w.check(w.accepts(w.servicesCA(), first))
	look := func(spec string) {
		w.patch(policy, "spec: {"+spec+"}")
		w.until("the edit is seen", func() bool { w.check(w.read(policy)); return policy.Status.ObservedGeneration == policy.Generation })
	}

	w.step(24*time.Hour - time.Second)
	if look("audience: b"); !w.served("payments").Equal(first) || !policy.Status.CertificateExpiresAt.Time.Equal(first.NotAfter) {
		t.Fatalf("it was renewed early, or the status is %+v", policy.Status)
	}
	w.step(time.Second) // the last look has set a timer for this
	renewed := w.awaitReplaced("payments", first)
	w.check(w.accepts(w.servicesCA(), renewed))

	look("serviceNames: [refunds]")
	if names := w.served("payments").DNSNames; len(names) != 2 || names[0] != "refunds."+w.home+".svc" {
		t.Errorf("after an edit the certificate is for %v", names)
	}
	if look("serviceNames: null"); w.secret("payments").Data["tls.key"] != nil {
		t.Error("the certificate outlasts serviceNames")
	}
}

func TestAChangeOfTheServicesCAFailsNoCallWhileMountsLag(t *testing.T) {
	w, sync := newServiceWorld(t)
	token, oldBundle, old := string(w.secret("billing").Data["credential"]), w.servicesCA(), w.served("payments")
	w.delete(w.secretRef("services-ca"))
	sync()
	w.until("callers get the new CA", func() bool { return !bytes.Equal(w.servicesCA(), oldBundle) })
	both := w.servicesCA()

	w.step(webhookcert.DefaultMountDelay - time.Second)
	sync()
	w.check(w.accepts(oldBundle, w.addGuarded("late")))
	w.check(w.accepts(oldBundle, w.served("payments")))
	w.step(time.Second)
	sync()
	next := w.awaitReplaced("payments", old)
	w.check(w.accepts(both, next))
	w.check(w.accepts(both, old))

	w.step(10 * time.Minute)
	sync()
	w.until("the old CA is dropped", func() bool { return w.accepts(w.servicesCA(), old) != nil })
	w.check(w.accepts(w.servicesCA(), next))
	w.stays("billing", 1, token)
}
