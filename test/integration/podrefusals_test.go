package integration

import (
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
)

func TestOnlyALivePodOfTheAccountGetsACredential(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	good := w.addPod("good", "billing")
	w.fetch("billing", good)

	w.refused("another account", w.try("billing", w.addPod("other", "other")), 403, "insufficient_scope", "service account other")
	w.refused("another namespace", w.try("billing", w.addPod("tenant/good", "billing")), 403, "insufficient_scope", "namespace")
	w.refused("no such SDCredential", w.try("absent", good), 404, "not_found", "no SDCredential")

	unbound := good.DeepCopy()
	unbound.UID = ""
	w.refused("an unbound token", w.login(w.tokenFor(unbound, w.issuance)), 400, "invalid_client", "not bound to a pod")
	for _, audiences := range [][]string{nil, {"https://other.example"}, {w.issuance, "https://other.example"}, {w.issuance + "/token"}} {
		w.refused(fmt.Sprint("the audiences ", audiences), w.login(w.tokenFor(good.Pod, audiences...)), 400, "invalid_client", "audience")
	}
	key := newKey()
	homemade := must(jose.SignJWT("ES256", key.Signer, nil, must(jose.ParseJWT(good.token)).Payload))
	w.refused("a token of another signer", w.login(homemade), 400, "invalid_client", "does not accept")

	// Each of these has logged in just before, so the API server still accepts its token.
	for name, c := range map[string]struct {
		end     func(pod)
		mention string
	}{
		"deleted": {func(p pod) { w.delete(p.Pod) }, "deleted"},
		"replaced": {func(p pod) {
			w.delete(p.Pod)
			must(podtest.Create(w.Context(), cluster.Client, p.Namespace, p.Name, "billing"))
		}, "deleted"},
		"finished": {func(p pod) {
			p.Status.Phase = corev1.PodSucceeded
			w.check(cluster.Client.Status().Update(w.Context(), p.Pod))
		}, "has finished"},
	} {
		p := w.addPod(name, "billing")
		access := w.login(p.token).AccessToken
		c.end(p)
		w.refused("the token of a pod that is "+name, w.login(p.token), 400, "invalid_client", c.mention)
		w.refused("the access token of a pod that is "+name, w.ask("billing", access, w.proof("billing", key, nil)), 401, "invalid_token", c.mention)
	}

	leaving := w.addPod("leaving", "billing")
	w.check(cluster.Client.Delete(w.Context(), leaving.Pod, client.GracePeriodSeconds(600)))
	w.fetch("billing", leaving)
	w.step(20 * time.Minute)
	w.refused("a pod past its grace period", w.login(leaving.token), 400, "invalid_client", "deleted")
}

func TestTheProtocolsRefusals(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "batchSize: 2")
	w.offer("other", "")
	p, key := w.addPod("one", "billing"), newKey()

	for what, c := range map[string]struct {
		change        func(url.Values)
		code, mention string
	}{
		"another grant":      {func(f url.Values) { f.Set("grant_type", "password") }, "unsupported_grant_type", "client_credentials"},
		"no grant":           {func(f url.Values) { f.Del("grant_type") }, "invalid_request", "grant_type"},
		"two assertions":     {func(f url.Values) { f.Add("client_assertion", p.token) }, "invalid_request", "repeated"},
		"no assertion type":  {func(f url.Values) { f.Del("client_assertion_type") }, "invalid_client", "client_assertion_type"},
		"no JWT":             {func(f url.Values) { f.Set("client_assertion", "hello") }, "invalid_client", "not a service account token"},
		"another's clientID": {func(f url.Values) { f.Set("client_id", "someone") }, "invalid_client", "client_id"},
		"a large form":       {func(f url.Values) { f.Set("x", strings.Repeat("x", 40<<10)) }, "invalid_request", "32 KiB"},
	} {
		form := loginForm(p.token)
		c.change(form)
		w.refused(what, w.postForm(form), 400, c.code, c.mention)
	}

	access := w.login(p.token).AccessToken
	for what, c := range map[string]struct {
		change        func(header, payload members)
		code, mention string
	}{
		"another issuer":     {func(_, p members) { p["aud"] = w.issuance + w.issuerPath("other") }, "invalid_proof", "aud"},
		"two issuers":        {func(_, p members) { p["aud"] = []any{p["aud"], "https://other.example"} }, "invalid_proof", "aud"},
		"another typ":        {func(h, _ members) { h["typ"] = "JWT" }, "invalid_proof", "typ"},
		"another's key":      {func(h, _ members) { h["jwk"] = must(jose.PublicJWK(newKey().Signer.Public())) }, "invalid_proof", "signature"},
		"a private key":      {func(h, _ members) { h["jwk"] = must(jose.PrivateJWK(key.Signer)) }, "invalid_proof", "private key"},
		"a kid too":          {func(h, _ members) { h["kid"] = "k" }, "invalid_proof", "kid"},
		"another client":     {func(_, p members) { p["iss"] = "someone" }, "invalid_proof", "iss"},
		"no iat":             {func(_, p members) { delete(p, "iat") }, "invalid_proof", "iat"},
		"an old iat":         {func(_, p members) { p["iat"] = w.now().Unix() - 301 }, "invalid_proof", "iat"},
		"a future iat":       {func(_, p members) { p["iat"] = w.now().Unix() + 301 }, "invalid_proof", "iat"},
		"a past exp":         {func(_, p members) { p["exp"] = w.now().Unix() }, "invalid_proof", "expired"},
		"no nonce":           {func(_, p members) { delete(p, "nonce") }, "invalid_proof", "nonce"},
		"a made-up nonce":    {func(_, p members) { p["nonce"] = "1234" }, "invalid_nonce", "unknown"},
		"a token as a nonce": {func(_, p members) { p["nonce"] = access }, "invalid_nonce", "unknown"},
	} {
		w.refused("a proof with "+what, w.ask("billing", access, w.proof("billing", key, c.change)), 400, c.code, c.mention)
	}

	w.step(time.Minute)
	proof := w.proof("billing", key, nil)
	for body, code := range map[string]string{
		`{`:                          "invalid_credential_request",
		`{"proofs": {"jwt": ["$"]}}`: "invalid_credential_request",
		`{"credential_configuration_id": "x", "credential_configuration_id": "default", "proofs": {"jwt": ["$"]}}`:                   "invalid_credential_request",
		`{"credential_configuration_id": "default", "proofs": {"jwt": ["$", "$", "$"]}}`:                                             "invalid_credential_request",
		`{"credential_configuration_id": "default", "x": "` + strings.Repeat("x", 256<<10) + `"}`:                                    "invalid_credential_request",
		`{"credential_configuration_id": "x", "proofs": {"jwt": ["$"]}}`:                                                             "unknown_credential_configuration",
		`{"credential_identifier": "default", "proofs": {"jwt": ["$"]}}`:                                                             "unknown_credential_identifier",
		`{"credential_configuration_id": "default"}`:                                                                                 "invalid_proof",
		`{"credential_configuration_id": "default", "proofs": {"jwt": ["$", "$"]}}`:                                                  "invalid_proof",
		`{"credential_configuration_id": "default", "proofs": {"jwt": ["$"]}, "credential_response_encryption": {"enc": "A128GCM"}}`: "invalid_encryption_parameters",
	} {
		w.refused(fmt.Sprintf("%.120s", body), w.post(w.issuerPath("billing")+"/credential", "application/json", access, []byte(strings.ReplaceAll(body, "$", proof))), 400, code, "")
	}
	for token, challenge := range map[string]string{"": "Bearer", p.token: `Bearer error="invalid_token"`, w.post("/nonce", "", "", nil).Nonce: `Bearer error="invalid_token"`} {
		a := w.ask("billing", token, proof)
		if w.refused("no access token", a, 401, "invalid_token", "access token"); a.header.Get("WWW-Authenticate") != challenge {
			t.Errorf("the challenge is %q, want %q", a.header.Get("WWW-Authenticate"), challenge)
		}
	}

	if a := w.ask("billing", access, proof); a.status != http.StatusOK {
		t.Fatalf("the refusals used the proof up: %+v", a)
	}
	w.refused("a replayed proof", w.ask("billing", access, proof), 400, "invalid_nonce", "used before")
	w.refused("a proof that another pod replays", w.ask("billing", w.login(w.addPod("two", "billing").token).AccessToken, proof), 400, "invalid_nonce", "used before")
	late := w.proof("billing", key, nil)
	w.step(2 * time.Minute)
	w.refused("an old nonce", w.ask("billing", access, late), 400, "invalid_nonce", "expired")
	w.step(2 * time.Minute)
	w.refused("an old access token", w.ask("billing", access, w.proof("billing", key, nil)), 401, "invalid_token", "expired")

	response, err := http.Get(strings.Replace(w.issuance, "https", "http", 1) + "/.well-known/oauth-authorization-server")
	w.check(err)
	if response.Body.Close(); response.StatusCode != http.StatusBadRequest {
		t.Errorf("plain HTTP got %s", response.Status)
	}
	for _, secret := range []string{p.token, access, proof} {
		if strings.Contains(w.logs.String(), secret[len(secret)-20:]) {
			t.Error("a token is in the log")
		}
	}
}

func TestAPodInACrashLoopIsSlowedAlone(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	looping := w.addPod("looping", "billing")
	for range 30 {
		w.fetch("billing", looping)
	}
	w.refused("the same token", w.try("billing", looping), 429, "slow_down", "30 times")
	a := w.try("billing", pod{looping.Pod, w.tokenFor(looping.Pod, w.issuance)})
	w.refused("a new token", a, 429, "slow_down", "30 times")
	w.fetch("billing", w.addPod("calm", "billing"))
	w.step(time.Duration(must(strconv.Atoi(a.header.Get("Retry-After")))) * time.Second)
	w.fetch("billing", looping)
}

func TestPodsShareTheNamespacesCap(t *testing.T) {
	w := newWorld(t, withPods, func(w *world) { w.options.NamespaceCap = 100 })
	w.addKey("holders: Pods")
	w.offer("billing", "duration: 10m")
	var pods []pod
	for i := range 20 {
		pods = append(pods, w.addPod(fmt.Sprint("pod-", i), "billing"))
		for range 5 {
			w.fetch("billing", pods[i])
		}
		w.refused("a pod past its share", w.try("billing", pods[i]), 429, "slow_down", "share of the namespace's cap")
	}
	last := w.addPod("last", "billing")
	for range 6 { // a refusal takes nothing from its share
		w.refused("a pod past the cap", w.try("billing", last), 400, "credential_request_denied", "QuotaExceeded")
	}
	w.await("billing", v1alpha1.ReasonQuotaExceeded, "cap of 100")
	w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonQuotaExceeded)
	if w.metric("sdjwt_credential_renewal_failures_total") == 0 {
		t.Error("no alert would fire")
	}
	w.step(10 * time.Minute)
	w.fetch("billing", last)
	w.await("billing", v1alpha1.ReasonIssued)
}
