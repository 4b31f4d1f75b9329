package integration

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

func TestWithNoEndpointTheConditionNamesTheValue(t *testing.T) {
	w := newWorld(t)
	w.addKey("holders: Pods")
	w.addCredential("billing", forPods)
	w.await("billing", v1alpha1.ReasonNoEndpoint, "issuance.enabled")
}

func TestAControllerThatMayNotCheckPodsIsNotReadyForThem(t *testing.T) {
	w := newWorld(t, withPods, func(w *world) {
		w.user, w.options.Namespaces = w.home, []string{w.home}
		w.restore(w.rightsIn(w.home))
	})
	w.addKey("holders: Pods")
	w.addCredential("billing", forPods)
	w.await("billing", v1alpha1.ReasonNoEndpoint, "may not create tokenreviews", "issuance.enabled")

	w.bindClusterRole("system:auth-delegator")
	w.until("it is ready", func() bool {
		w.step(time.Minute)
		c := w.credentialRef("billing")
		return w.read(c) == nil && hasCondition(c, c.Status.Conditions, v1alpha1.ConditionReady, v1alpha1.ReasonIssued) == nil
	})
}

func TestTheEndpointsCertificateRenewsUnderThePodsTrust(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	first := w.secret("billing").Data["ca.crt"]
	leaf := func() string {
		w.client.CloseIdleConnections()
		response, err := w.client.Get(w.issuance + "/.well-known/oauth-authorization-server")
		w.check(err)
		defer response.Body.Close()
		return response.TLS.PeerCertificates[0].SerialNumber.String()
	}
	before := leaf()
	w.step(70 * 24 * time.Hour)
	w.until("the certificate is renewed", func() bool { return leaf() != before })

	before = leaf()
	w.delete(&corev1.Secret{ObjectMeta: w.meta("sdjwt-operator-issuance-ca")})
	w.until("a new CA is published", func() bool { return !bytes.Equal(w.secret("billing").Data["ca.crt"], first) })
	if leaf() != before {
		t.Fatal("the new CA's certificate is served before pods can know that CA")
	}
	w.trust(w.secret("billing").Data["ca.crt"])
	w.step(2 * time.Minute)
	w.until("its certificate is served", func() bool { return leaf() != before })
	w.until("the old CA is dropped", func() bool { w.step(time.Minute); return !bytes.Contains(w.secret("billing").Data["ca.crt"], first) })
}

func TestTheEndpointServesAGivenCertificate(t *testing.T) {
	dir, authority := t.TempDir(), testserver.NewAuthority(t, nil)
	w := newWorld(t, withPods, func(w *world) { w.options.Issuance.TLSDir = dir })
	w.addKey("holders: Pods")
	w.addCredential("early", forPods)
	w.await("early", v1alpha1.ReasonNoEndpoint, "tls.crt")
	authority.WriteLoopback(t, dir)
	if w.await("early", v1alpha1.ReasonIssued); !bytes.Equal(w.secret("early").Data["ca.crt"], authority.PEM()) {
		t.Fatal("the Secret has another CA than the folder")
	}
	w.trust(authority.PEM())
	w.fetch("early", w.addPod("one", "billing"))
}

func TestAGivenCertificateOfANewCAWaitsUntilPodsCanKnowThatCA(t *testing.T) {
	dir, old, next := t.TempDir(), testserver.NewAuthority(t, nil), testserver.NewAuthority(t, nil)
	old.WriteLoopback(t, dir)
	link := filepath.Join(t.TempDir(), "tls")
	w := newWorld(t, withPods, func(w *world) {
		w.check(os.Symlink(dir, link))
		w.options.Issuance.TLSDir = link
	})
	w.addKey("holders: Pods")
	w.offer("billing", "")
	p := w.addPod("one", "billing")

	dir = t.TempDir()
	next.WriteLoopback(t, dir)
	w.check(os.WriteFile(filepath.Join(dir, "ca.crt"), slices.Concat(old.PEM(), next.PEM()), 0o600))
	w.check(os.Symlink(dir, link+".new"))
	w.check(os.Rename(link+".new", link))
	w.until("the new CA is published", func() bool { return bytes.Contains(w.secret("billing").Data["ca.crt"], next.PEM()) })
	w.trust(old.PEM())
	w.fetch("billing", p)

	w.step(2 * time.Minute)
	w.until("its certificate is served", func() bool {
		connection, err := tls.Dial("tcp", strings.TrimPrefix(w.issuance, "https://"), &tls.Config{RootCAs: next.Pool()})
		return err == nil && connection.Close() == nil
	})
}

func TestARequestThatNeverEndsIsCutOff(t *testing.T) {
	dir, authority := t.TempDir(), testserver.NewAuthority(t, nil)
	authority.WriteLoopback(t, dir)
	w := newWorld(t, withPods, func(w *world) { w.options.Issuance.TLSDir = dir })
	var connections []*tls.Conn
	for _, start := range []string{"POST /token HTTP/1.1\r\nHo", "POST /token HTTP/1.1\r\nHost: a\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 9\r\n\r\na"} {
		connection := must(tls.Dial("tcp", strings.TrimPrefix(w.issuance, "https://"), &tls.Config{RootCAs: authority.Pool()}))
		defer connection.Close()
		w.check(connection.SetDeadline(time.Now().Add(time.Minute)))
		fmt.Fprint(connection, start)
		connections = append(connections, connection)
	}
	for _, connection := range connections {
		if _, err := io.ReadAll(connection); err != nil {
			t.Errorf("the endpoint did not close the connection: %v", err)
		}
	}
}
