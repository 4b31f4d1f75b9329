package integration

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/controllers"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const forPods = "holder: {binding: Pod}, serviceAccountName: billing, "

// withPods has the controller serve pods. The world's client for that spells the protocol out,
// and shares no type with the product.
func withPods(w *world) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	w.issuance, w.socket = "https://"+listener.Addr().String(), must(listener.(*net.TCPListener).File())
	w.Cleanup(func() { w.socket.Close() })
	w.options.Issuance = &controllers.IssuanceOptions{URL: must(url.Parse(w.issuance)), Namespace: w.home}
}

// offer creates a credential for the pods of the account billing, and trusts its ca.crt.
func (w *world) offer(name, spec string) {
	w.Helper()
	w.addCredential(name, forPods+spec)
	w.await(name, v1alpha1.ReasonIssued)
	w.trust(w.secret(name).Data["ca.crt"])
}

func (w *world) trust(bundle []byte) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	w.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Time: w.now}}}
	w.Cleanup(w.client.CloseIdleConnections)
}

// A pod has a token for the endpoint.
type pod struct {
	*corev1.Pod
	token string
}

func (w *world) addPod(name, account string) pod {
	w.Helper()
	m := w.meta(name)
	w.check(podtest.CreateAccount(w.Context(), cluster.Client, m.Namespace, account))
	object := must(podtest.Create(w.Context(), cluster.Client, m.Namespace, m.Name, account))
	return pod{object, w.tokenFor(object, w.issuance)}
}

func (w *world) tokenFor(object *corev1.Pod, audiences ...string) string {
	return must(podtest.Token(w.Context(), cluster.Client, object, audiences...))
}

// An answer has the members of any of the protocol's responses.
type answer struct {
	status int
	header http.Header

	Error       string
	Description string `json:"error_description"`
	AccessToken string `json:"access_token"`
	Nonce       string `json:"c_nonce"`
	Credentials []struct{ Credential string }
}

func (w *world) post(path, mediaType, accessToken string, body []byte) (a answer) {
	w.Helper()
	request := must(http.NewRequest(http.MethodPost, w.issuance+path, bytes.NewReader(body)))
	if request.Header.Set("Content-Type", mediaType); accessToken != "" {
		request.Header.Set("Authorization", "Bearer "+accessToken)
	}
	response, err := w.client.Do(request)
	w.check(err)
	defer response.Body.Close()
	w.check(json.NewDecoder(response.Body).Decode(&a))
	if a.status, a.header = response.StatusCode, response.Header; a.header.Get("Cache-Control") != "no-store" || a.header.Get("Pragma") != "no-cache" {
		w.Errorf("the answer from %s may be cached", path)
	}
	return a
}

func loginForm(token string) url.Values {
	return url.Values{
		"grant_type": {"client_credentials"}, "client_assertion": {token},
		"client_assertion_type": {"urn:ietf:params:oauth:client-assertion-type:jwt-bearer"},
	}
}

func (w *world) postForm(form url.Values) answer {
	w.Helper()
	return w.post("/token", "application/x-www-form-urlencoded", "", []byte(form.Encode()))
}

func (w *world) login(token string) answer { w.Helper(); return w.postForm(loginForm(token)) }

func (w *world) issuerPath(name string) string {
	m := w.meta(name)
	return "/" + m.Namespace + "/" + m.Name
}

type members = map[string]any

// proof proves a key with a new nonce, after change has had its say.
func (w *world) proof(name string, key *sdjwt.PrivateKey, change func(header, payload members)) string {
	w.Helper()
	header := members{"typ": "openid4vci-proof+jwt", "jwk": must(jose.PublicJWK(key.Signer.Public()))}
	payload := members{"aud": w.issuance + w.issuerPath(name), "iat": w.now().Unix(), "nonce": w.post("/nonce", "", "", nil).Nonce}
	if change != nil {
		change(header, payload)
	}
	return must(jose.SignJWT(string(key.Algorithm), key.Signer, header, payload))
}

func (w *world) ask(name, accessToken string, proofs ...string) answer {
	w.Helper()
	body := members{"credential_configuration_id": "default", "proofs": members{"jwt": proofs}}
	return w.post(w.issuerPath(name)+"/credential", "application/json", accessToken, must(json.Marshal(body)))
}

func newKey() *sdjwt.PrivateKey { return must(sdjwt.GenerateKey(sdjwt.ES256)) }

// try goes through the protocol, and returns the first refusal or the last answer.
func (w *world) try(name string, p pod) answer {
	w.Helper()
	access := w.login(p.token)
	if access.status != http.StatusOK {
		return access
	}
	return w.ask(name, access.AccessToken, w.proof(name, newKey(), nil))
}

func (w *world) fetch(name string, p pod) string {
	w.Helper()
	a := w.try(name, p)
	if a.status != http.StatusOK || len(a.Credentials) != 1 {
		w.Fatalf("%s got no credential of %s: %+v", p.Name, name, a)
	}
	return a.Credentials[0].Credential
}

// awaitServed moves the clock between tries, so that the pod stays within its rate.
func (w *world) awaitServed(name string, p pod) {
	w.Helper()
	w.until(p.Name+" gets a credential of "+name, func() bool { w.step(2 * time.Second); return w.try(name, p).Error == "" })
}

func (w *world) refused(what string, a answer, status int, code, mention string) {
	w.Helper()
	if a.status != status || a.Error != code || !strings.Contains(a.Description, mention) || a.AccessToken != "" || a.Credentials != nil {
		w.Errorf("%s: got %d %s (%s), want %d %s (… %s …)", what, a.status, a.Error, a.Description, status, code, mention)
	}
}

// awaitRevised returns billing's revision once it is another than before.
func (w *world) awaitRevised(before string) (revision string) {
	w.Helper()
	w.until("billing got a new revision", func() bool {
		revision = string(w.secret("billing").Data["revision"])
		return revision != before
	})
	return revision
}
