package podfetch

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is a pod's folder, and an issuer of tokens for an hour that checks nothing. The real
// one is met in test/integration.
type rig struct {
	*testing.T
	*httptest.Server
	mount *mounttest.Mount
	token string

	clock            atomic.Int64
	requests, issued atomic.Int32
	// instead, if set, may answer in the issuer's place.
	instead atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]

	mu   sync.Mutex
	logs strings.Builder
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, mount: mounttest.New(t, 0)}
	r.clock.Store(mounttest.Now.Unix())
	r.Server = httptest.NewTLSServer(http.HandlerFunc(r.serve))
	t.Cleanup(r.Close)
	r.token = r.tokenFor(r.URL)
	r.project(nil)
	return r
}

func (r *rig) tokenFor(audiences ...string) string {
	return must(jose.SignJWT("ES256", r.mount.Key.Signer, nil, map[string]any{"aud": audiences}))
}

// project writes the usual files, with changes. An empty one is left out.
func (r *rig) project(changes map[string]string) {
	files := map[string][]byte{
		"token": []byte(r.token), "issuer.url": []byte(r.URL + "/shop/billing"), "revision": []byte("1"),
		"ca.crt": pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Certificate().Raw}),
	}
	for name, text := range changes {
		if files[name] = []byte(text); text == "" {
			delete(files, name)
		}
	}
	r.mount.Swap(files)
}

func (r *rig) now() time.Time { return time.Unix(r.clock.Load(), 0) }

func (r *rig) step(d time.Duration) { r.clock.Add(int64(d / time.Second)) }

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.logs.Write(p)
}

func (r *rig) logged(text string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Contains(r.logs.String(), text)
}

func (r *rig) metadata() vci.IssuerMetadata {
	return vci.IssuerMetadata{
		Issuer: r.URL + "/shop/billing", NonceEndpoint: r.URL + "/nonce", CredentialEndpoint: r.URL + "/shop/billing/credential",
		Configurations: map[string]vci.Configuration{"one": {}},
	}
}

func (r *rig) serve(w http.ResponseWriter, request *http.Request) {
	r.requests.Add(1)
	if instead := r.instead.Load(); instead != nil && (*instead)(w, request) {
		return
	}
	var answer any = r.metadata()
	switch request.URL.Path {
	case "/token":
		answer = vci.TokenResponse{AccessToken: "access"}
	case "/nonce":
		answer = vci.NonceResponse{Nonce: "nonce"}
	case "/shop/billing/credential":
		var asked vci.CredentialRequest
		_ = json.NewDecoder(request.Body).Decode(&asked)
		key := must(jose.ParsePublicJWK(must(jose.ParseJWT(asked.Proofs["jwt"][0])).Header["jwk"].(map[string]any)))
		answer = r.credentialFor(sdjwt.PublicKey{Key: key})
		r.issued.Add(1)
	}
	_ = json.NewEncoder(w).Encode(answer)
}

func (r *rig) credentialFor(key sdjwt.PublicKey) vci.CredentialResponse {
	token := must(sdjwt.Issue(sdjwt.Claims{}, sdjwt.FormatVC, sdjwt.IssueOptions{
		Key: r.mount.Key, Type: "t", Holder: &key, IssuedAt: r.now(), ExpiresAt: r.now().Add(time.Hour),
	}))
	return vci.CredentialResponse{Credentials: []vci.Credential{{Credential: token}}, RenewBefore: 600}
}

// answer has the issuer give a fixed answer at the paths that start with prefix.
func (r *rig) answer(prefix string, status int, body string, header ...string) {
	r.instead.Store(new(func(w http.ResponseWriter, request *http.Request) bool {
		if !strings.HasPrefix(request.URL.Path, prefix) {
			return false
		}
		if len(header) == 2 {
			w.Header().Set(header[0], header[1])
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	}))
}

func (r *rig) source() holder.Source {
	return must(NewMount(r.Context(), r.mount.Dir, r.now, slog.New(slog.NewTextHandler(r, nil))).Source(holder.Choice{Audience: "a"}))
}

func (r *rig) current(s holder.Source) *holder.Holding {
	r.Helper()
	held, err := s.Current(r.Context(), r.now())
	if err != nil {
		r.Fatal(err)
	}
	return held
}

func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("never saw that " + what)
		}
	}
}

func (r *rig) staysAt(issued int32) {
	r.Helper()
	if time.Sleep(2 * lookInterval); r.issued.Load() != issued {
		r.Fatalf("%d credentials were fetched, want %d", r.issued.Load(), issued)
	}
}

func (r *rig) fails(what, mention string) {
	r.Helper()
	if _, err := Fetch(r.Context(), r.mount.Dir, r.now); err == nil || !strings.Contains(err.Error(), mention) {
		r.Errorf("%s: got %v, want %q in it", what, err, mention)
	}
}

func TestTheTokenGoesOnlyToItsAudience(t *testing.T) {
	r := newRig(t)
	var strays atomic.Int32
	other := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strays.Add(1) })) // with the same certificate
	defer other.Close()

	for mention, changes := range map[string]map[string]string{
		"sent only to its audience":   {"issuer.url": other.URL + "/shop/billing"},
		"issuer.url is \"http://":     {"issuer.url": strings.Replace(r.URL, "https", "http", 1) + "/shop/billing"},
		"is not one https URL":        {"token": r.tokenFor(r.URL, other.URL)},
		"not one https URL; give":     {"token": r.tokenFor(strings.Replace(r.URL, "https", "http", 1))},
		"project a serviceAccountTok": {"token": ""},
		"holds no certificate":        {"ca.crt": "text"},
		"unknown authority":           {"ca.crt": ""},
	} {
		r.project(changes)
		r.fails(fmt.Sprint(changes), mention)
	}
	if r.requests.Load() != 0 {
		t.Error("a faulty folder caused a request")
	}

	r.project(nil)
	for _, path := range []string{"/.well-known", "/token", "/shop"} {
		r.answer(path, http.StatusTemporaryRedirect, "", "Location", other.URL+path)
		r.fails("a redirect at "+path, "no redirect is followed")
	}
	metadata := r.metadata()
	metadata.CredentialEndpoint = other.URL + "/credential"
	r.answer("/.well-known", http.StatusOK, string(must(json.Marshal(metadata))))
	r.fails("an endpoint elsewhere", "sent only to its audience")
	if strays.Load() != 0 {
		t.Error("another origin got a request")
	}
}

func TestABadAnswerIsRefusedInSafeWords(t *testing.T) {
	r := newRig(t)
	r.answer("/shop", http.StatusOK, string(must(json.Marshal(r.credentialFor(mounttest.NewKey(t).Public())))))
	r.fails("another's credential", holder.ErrWrongKey.Error())
	r.answer("/shop", http.StatusOK, `{"credentials": []}`)
	r.fails("no credential", "0 for one key")
	r.answer("/.well-known", http.StatusOK, `{"credential_issuer": "https://other.example"}`)
	r.fails("other metadata", "another issuer's")
	r.answer("/token", http.StatusBadRequest, `{"error": "invalid_client", "error_description": "\u001b[2J `+r.token+`"}`)
	r.fails("an echo", "invalid_client: ?[2J (the token)")
}

func TestItRenewsAheadWithANewKeyAndWritesNothing(t *testing.T) {
	r := newRig(t)
	s, files := r.source(), must(os.ReadDir(r.mount.Dir))
	first := r.current(s)
	r.step(47 * time.Minute)
	r.staysAt(1)
	r.step(3 * time.Minute)
	r.until("it renews with no request", func() bool { return r.issued.Load() == 2 })
	r.until("the key is new", func() bool { return r.current(s).Key.ID != first.Key.ID })
	if len(must(filepath.Glob(r.mount.Dir+"/*"))) != len(files) {
		t.Error("the folder has a new file")
	}
	r.project(map[string]string{"revision": "2"})
	r.until("it follows the revision", func() bool { return r.issued.Load() == 3 })
	r.staysAt(3)
}

func TestRenewalTimesAreSpreadAndLeaveAPause(t *testing.T) {
	now, times := mounttest.Now, map[time.Time]bool{}
	for range 100 {
		at := renewalTime(now, now.Add(time.Hour), 10*time.Minute)
		if times[at] = true; at.Before(now.Add(48*time.Minute)) || at.After(now.Add(50*time.Minute)) {
			t.Fatalf("it renews after %s", at.Sub(now))
		}
		if at := renewalTime(now, now.Add(8*time.Second), time.Hour); at.Before(now.Add(2 * time.Second)) {
			t.Fatalf("with a clock that is ahead it renews after %s", at.Sub(now))
		}
	}
	if len(times) < 90 {
		t.Errorf("100 pods renew at %d times", len(times))
	}
}

func TestItKeepsItsCredentialWhileTheControllerIsDown(t *testing.T) {
	r := newRig(t)
	s := r.source()
	first := r.current(s)
	r.answer("/", http.StatusServiceUnavailable, "")
	r.step(59 * time.Minute)
	if r.until("it says that it cannot renew", func() bool { return r.logged("cannot fetch a new credential") }); r.current(s) != first {
		t.Error("it holds another credential")
	}
	r.step(time.Minute)
	if _, err := s.Current(t.Context(), r.now()); !errors.Is(err, sdjwt.Expired) || !strings.Contains(err.Error(), "503") {
		t.Errorf("past its expiry: %v", err)
	}
	r.instead.Store(nil)
	r.until("it recovers", func() bool { _, err := s.Current(t.Context(), r.now()); return err == nil })
}

func TestAPodThatStartsFirstWaitsAndSaysWhatFor(t *testing.T) {
	r := newRig(t)
	r.project(map[string]string{"issuer.url": "", "ca.crt": "", "revision": ""})
	s := r.source()
	r.until("it says what it lacks", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		_, err := s.Current(ctx, r.now())
		return errors.Is(err, ErrWaiting) && strings.Contains(err.Error(), "no issuer.url yet") && r.logged("no issuer.url yet")
	})
	time.AfterFunc(100*time.Millisecond, func() { r.project(nil) })
	r.current(s)
}

func TestServicesCauseFetchesOnlyForTheCredentialsFaultsAndSlowly(t *testing.T) {
	r := newRig(t)
	s := r.source()
	challenge := func(reason sdjwt.Reason) string {
		return `Bearer error="invalid_token", error_description="` + string(reason) + `"`
	}
	for text, want := range map[string]bool{
		"": false, "Bearer": false, challenge(sdjwt.Replayed): false, challenge(sdjwt.KeyBindingInvalid): false,
		challenge(sdjwt.Revoked): true, challenge(sdjwt.UntrustedIssuer): true,
	} {
		if holder.BlamesCredential(text) != want {
			t.Errorf("%s blames the credential: %t", text, !want)
		}
	}
	first := r.current(s)
	if s.Refused(first); !s.HasNewer(t.Context(), first, r.now()) || r.current(s) == first {
		t.Fatal("it has not fetched anew")
	}
	second := r.current(s)
	s.Refused(second)
	s.Refused(first) // a slow answer must not take that one's place
	if s.HasNewer(t.Context(), second, r.now()) {
		t.Error("it has fetched again at once")
	}
	r.staysAt(2)
	r.step(10 * time.Second)
	r.until("it fetches once more", func() bool { return r.issued.Load() == 3 })
}

func TestARefusalThatLastsCausesEverFewerFetches(t *testing.T) {
	r := newRig(t)
	s := r.source()
	refuse := func() *holder.Holding {
		held := r.current(s)
		s.Refused(held)
		return held
	}
	for _, pause := range []time.Duration{0, 10 * time.Second, 20 * time.Second, 40 * time.Second} {
		held := refuse()
		if pause > 0 {
			r.step(pause - time.Second)
			if time.Sleep(2 * lookInterval); r.current(s) != held {
				t.Fatalf("it fetched before %v had passed", pause)
			}
			r.step(time.Second)
		}
		r.until("it fetches anew", func() bool { return r.current(s) != held })
	}

	r.step(40 * time.Minute)
	for range 2 {
		held := refuse()
		r.until("a later refusal starts with short pauses", func() bool { return r.current(s) != held })
		r.step(10 * time.Second)
	}
}

func TestRetryAfterIsHeeded(t *testing.T) {
	r := newRig(t)
	r.answer("/token", http.StatusTooManyRequests, `{"error": "slow_down"}`, "Retry-After", "120")
	_, err := FetchPatiently(t.Context(), r.mount.Dir, r.now, func(error) { t.Error("it waits past its patience") })
	if codeOf(err) != vci.SlowDown || pauseAfter(1, err) < 2*time.Minute {
		t.Errorf("got %v, and a pause of %s", err, pauseAfter(1, err))
	}
}

func TestASourceFollowsAChangeOfBinding(t *testing.T) {
	r := newRig(t)
	r.mount.Swap(r.mount.Issue(1, nil))
	s := r.source()
	mounted := r.current(s)
	r.project(nil)
	r.until("it fetches", func() bool { return r.current(s).Key.ID != mounted.Key.ID })
	fetched := r.current(s)
	r.mount.Swap(r.mount.Issue(1, nil))
	r.until("it takes the Secret's again", func() bool { return r.current(s).Key.ID != fetched.Key.ID })
}

func TestAMountStopsFetchingWithItsContext(t *testing.T) {
	r := newRig(t)
	ctx, stop := context.WithCancel(t.Context())
	m := NewMount(ctx, r.mount.Dir, r.now, slog.New(slog.DiscardHandler))
	if r.current(must(m.Source(holder.Choice{Audience: "a"}))) != r.current(must(m.Source(holder.Choice{Audience: "b"}))) {
		t.Error("two sources of one mount have a credential each")
	}
	stop()
	r.until("it stops", func() bool {
		before := r.issued.Load()
		r.step(time.Hour)
		time.Sleep(2 * lookInterval)
		return r.issued.Load() == before
	})
}
