package endpoints

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestChangesInTheClusterReachACachedCredential(t *testing.T) {
	w := newWorld(t, shared)
	policy, credential := w.policy("p"), w.corp.Issue(testissuer.Claims())
	s, original := w.serve(), w.corp.Signer()
	setStatus := func(status statuslist.Status) func() {
		return func() { w.corp.Statuses.Set(credential.Index, status); w.corp.PublishList(shared.Client) }
	}
	setKey := func(key *sdjwt.PrivateKey) func() {
		return func() { w.corp.Keys[0] = key; w.corp.PublishKeys(shared.Client) }
	}
	setRule := func(rule string) func() {
		return func() { policy.Spec.Rule = rule; must(t, shared.Client.Update(t.Context(), policy)) }
	}
	await := func(reason sdjwt.Reason) {
		t.Helper()
		testcluster.Eventually(t, func() error { return s.verify("p", credential.Present()).verdict(reason) })
	}
	for _, step := range []struct {
		do, undo func()
		want     sdjwt.Reason
	}{
		{setStatus(statuslist.Revoked), setStatus(statuslist.Valid), sdjwt.Revoked},
		{func() { must(t, shared.Client.Delete(t.Context(), w.corp.List())) }, setStatus(statuslist.Valid), sdjwt.StatusUnknown},
		{setKey(testissuer.NewKey(t)), setKey(original), sdjwt.UntrustedIssuer},
		{func() { must(t, shared.Client.Delete(t.Context(), w.corp.Object())) }, setKey(original), sdjwt.UntrustedIssuer},
		{setRule("claims.team == 'other'"), setRule(""), sdjwt.RuleFailed},
		{func() { w.clock.Advance(2 * time.Hour) }, func() { must(t, shared.Client.Delete(t.Context(), policy)) }, sdjwt.Expired},
	} {
		await("")
		step.do()
		await(step.want)
		step.undo()
	}
	testcluster.Eventually(t, func() error {
		return s.verify("p", credential.Present()).is(http.StatusNotFound, "no PresentationPolicy")
	})
}

func TestAVerifierOfSomeNamespacesIsReadyOnceItCanRead(t *testing.T) {
	w, other := newWorld(t, shared), newWorld(t, shared)
	w.policy("p")
	other.policy("p")
	s, credential := w.start(func(o *verifier.Options) { o.Namespaces = []string{w.namespace} }), w.corp.Issue(testissuer.Claims())
	must(t, errors.Join(
		s.get(s.probes+"/healthz").is(http.StatusOK, "ok"),
		s.get(s.probes+"/readyz").is(http.StatusServiceUnavailable, "not been read"),
		s.verify("p", credential.Present()).verdict(sdjwt.Unavailable),
	))
	w.grant(false)
	must(t, errors.Join(
		s.ready().verify("p", credential.Present()).verdict(""),
		s.get(s.url+"/v1/auth/"+other.namespace+"/p").is(http.StatusNotFound, "no PresentationPolicy"),
		s.admit(w.namespace, "").is(http.StatusOK, "without --namespaces"),
	))
}

func TestThePublicDocumentsVerifyACredential(t *testing.T) {
	w := newWorld(t, shared)
	s, credential := w.serve(), w.corp.Issue(testissuer.Claims())
	var metadata struct {
		Issuer string
		JWKS   sdjwt.KeySet
	}
	must(t, json.Unmarshal([]byte(s.get(s.url+"/.well-known/jwt-vc-issuer/"+w.namespace+"/corp").body), &metadata))
	verified, err := sdjwt.Verify(credential.Present(), sdjwt.FormatVC, sdjwt.VerifyOptions{
		Keys: metadata.JWKS, Now: w.clock.Now(), Audience: testissuer.Audience, KeyBinding: sdjwt.KeyBinding{AnyNonce: true},
		CheckStatus: func(reference sdjwt.StatusReference) error {
			list, err := statuslist.Parse(s.get(strings.Replace(reference.URI, "https://sdjwt.example", s.url, 1)).body, metadata.JWKS)
			must(t, err)
			return list.Check(reference, w.clock.Now(), 0)
		},
	})
	if err != nil || verified.Issuer != metadata.Issuer {
		t.Fatalf("got %+v and %v", verified, err)
	}
	must(t, s.get(s.url+"/"+w.namespace+"/corp/did.json").is(http.StatusNotFound, "did:web"))

	keys, list := s.get(s.url+"/.well-known/jwt-vc-issuer/"+w.namespace+"/corp"), s.get(s.url+"/v1/status/"+w.namespace+"/"+w.corp.List().Name)
	if keys.header.Get("Cache-Control") != "max-age=60" || list.header.Get("Cache-Control") != "no-cache" {
		t.Errorf("the keys come with %v, and the list with %v", keys.header, list.header)
	}
}

func TestANewCertificateIsServedWithoutARestart(t *testing.T) {
	s, next := newWorld(t, shared).serve(), testserver.NewAuthority(t, nil)
	s.client = trusting(next)
	must(t, s.verify("p", "x").is(0, "unknown authority"))
	next.WriteLoopback(t, s.tlsDir)
	testcluster.Eventually(t, func() error { return s.verify("p", "x").is(http.StatusNotFound, "no PresentationPolicy") })
}

func TestHeadersHaveRoomForTheLongestTokenAndNoMore(t *testing.T) {
	w := newWorld(t, shared)
	w.policy("p")
	s := w.serve()
	bearer := "Authorization: Bearer " + strings.Repeat("x", sdjwt.MaxTokenSize+1)
	must(t, s.get(s.route("auth", "p"), bearer).is(http.StatusUnauthorized, "LimitExceeded"))
	// The server may hang up while the client is still writing.
	if a := s.get(s.route("auth", "p"), bearer+strings.Repeat("x", 64<<10)); a.status != http.StatusRequestHeaderFieldsTooLarge && a.status != 0 {
		t.Errorf("got %d", a.status)
	}
}

func TestARequestUnderWayOutlivesAStop(t *testing.T) {
	w := newWorld(t, shared)
	w.policy("p")
	s := w.serve()
	s.client.Transport.(*http.Transport).ExpectContinueTimeout = time.Minute
	body, writer := io.Pipe()
	answered := make(chan answer, 1)
	go func() {
		answered <- s.send(http.MethodPost, s.route("verify", "p"), body, "Content-Type: application/sd-jwt", "Expect: 100-continue")
	}()
	_, err := io.WriteString(writer, w.corp.Issue(testissuer.Claims()).Present()) // returns once the handler reads
	must(t, err)
	go func() { _ = s.stop() }() // the cleanup reports
	testcluster.Eventually(t, func() error { return s.verify("p", "x").is(0, "refused") })
	must(t, writer.Close())
	must(t, (<-answered).verdict(""))
}
