package endpoints

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
)

// These are the headers in the manual's list of what the sidecars change.
var (
	changedInRequests = []string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Team", "Content-Length"}
	changedInAnswers  = []string{"Connection", "Keep-Alive", "Date", "Content-Length"}
)

// An exchange is a request and its answer, made up from a seed.
type exchange struct {
	method, path, query     string
	header, trailer         http.Header
	body                    []byte
	chunked                 bool
	early, hints, hangsUp   bool
	status                  int
	answerHeader, answerEnd http.Header
	answer                  []byte
}

func newExchange(seed uint64) exchange {
	r := rand.New(rand.NewPCG(seed, 20))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	join := func(from ...string) (text string) {
		for range r.IntN(5) {
			text += pick(from...)
		}
		return text
	}
	content := func() []byte {
		data := make([]byte, []int{0, 1, 900, 5000, 70_000, 300_000}[r.IntN(6)])
		_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data) // it cannot fail
		return data
	}
	fields := func(names ...string) http.Header {
		header := http.Header{}
		for range r.IntN(4) {
			header.Add(pick(names...), pick("1", "a, b", `"q\"x"`, "é", "", "a=b;c", strings.Repeat("v", 1300)))
		}
		return header
	}
	e := exchange{
		method: pick("GET", "POST", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PROPFIND"),
		path:   "/a" + join("/", "/..", "%2F", "%2f", "..%2F", "|", "^", "{", "}", `\`, "%41", "%25", "é", "%C3%A9", ";v=1", "*", "[0]", `"`, "%00", "+"),
		query:  join("a=1", "&", ";", "%zz", "%26", "|", "?", "/", "é", "="),
		header: fields("X-Note", "X_under", "Accept", "Accept-Encoding", "Range", "If-Match", "Idempotency-Key", "Via", "Cache-Control"),
		status: []int{200, 200, 201, 204, 302, 304, 401, 404, 418, 500, 503}[r.IntN(11)],
		hints:  r.IntN(6) == 0, early: r.IntN(5) == 0, hangsUp: r.IntN(12) == 0,

		answerHeader: fields("Set-Cookie", "Etag", "X-Odd.Name", "Www-Authenticate", "Content-Encoding", "Retry-After"),
		answer:       content(),
	}
	e.header["User-Agent"], e.header["Authorization"] = []string{pick("", "shop/1")}, []string{pick("Bearer a~b", "Basic dTpw")}
	if e.answerHeader["Content-Type"] = nil; r.IntN(2) == 0 && e.status != http.StatusNotModified {
		e.answerHeader.Set("Content-Type", "text/html")
	}
	if e.status == http.StatusFound {
		e.answerHeader.Set("Location", pick("next", "../a%2Fb|c", "/x?y#z", "https://other.example/a%2Fb|"))
	}
	if e.method != "GET" && e.method != "HEAD" && e.method != "OPTIONS" {
		if e.body, e.chunked = content(), r.IntN(2) == 0; e.chunked && len(e.body) > 0 {
			e.trailer = fields("Checksum", "X-Last")
		}
	}
	if e.method != "HEAD" && e.status != 204 && e.status != 304 {
		e.answerEnd = fields("Cost", "X-End")
	}
	if e.early { // with no sidecars, trailers or a larger body that nobody reads may cost the caller its answer
		e.body, e.trailer = e.body[:min(len(e.body), 900)], nil
	}
	return e
}

// A view is what one end saw of the other.
type view struct {
	Line            string
	Hints           []string
	Header, Trailer http.Header
	Body            [sha256.Size]byte
}

func without(header http.Header, names []string) http.Header {
	header = header.Clone()
	maps.DeleteFunc(header, func(name string, _ []string) bool { return slices.Contains(names, name) })
	return header
}

// A witness is a service that answers as a request's seed says, and notes what it saw.
type witness struct {
	mu   sync.Mutex
	seen map[string][]view // by seed and route
}

func (s *witness) serve(w http.ResponseWriter, r *http.Request) {
	seed, _ := strconv.ParseUint(r.Header.Get("X-Seed"), 10, 64)
	e, saw := newExchange(seed), view{Line: r.Method + " " + r.RequestURI, Header: without(r.Header, append(changedInRequests, "X-Route"))}
	if !e.early {
		body, _ := io.ReadAll(r.Body)
		saw.Body, saw.Trailer = sha256.Sum256(body), r.Trailer
	}
	s.mu.Lock()
	key := fmt.Sprint(seed, r.Header.Get("X-Route"))
	s.seen[key] = append(s.seen[key], saw)
	s.mu.Unlock()
	if e.hangsUp {
		panic(http.ErrAbortHandler)
	}
	if e.hints {
		w.Header().Set("Link", "</a.css>")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
	}
	maps.Copy(w.Header(), e.answerHeader)
	for name := range e.answerEnd {
		w.Header().Add("Trailer", name)
	}
	w.WriteHeader(e.status)
	_, _ = w.Write(e.answer) // some answers may have no body
	maps.Copy(w.Header(), e.answerEnd)
}

// call returns what the caller saw, and all that the service did.
func (s *witness) call(t *testing.T, client *http.Client, address, route string, seed uint64) (got view, seen []view) {
	e := newExchange(seed)
	request := (&http.Request{
		Method: e.method, URL: &url.URL{Scheme: "http", Host: address, Opaque: e.path, RawQuery: e.query}, Header: e.header, Trailer: e.trailer,
	}).WithContext(httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
		got.Hints = append(got.Hints, fmt.Sprint(status, header["Link"]))
		return nil
	}}))
	e.header.Set("X-Seed", fmt.Sprint(seed))
	e.header.Set("X-Route", route)
	if len(e.body) > 0 {
		if request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(e.body)), int64(len(e.body)); e.chunked {
			request.ContentLength = -1
		}
	}
	if response, err := client.Transport.RoundTrip(request); err != nil {
		got.Line = err.Error()
	} else {
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		got.Line, got.Header, got.Trailer, got.Body = fmt.Sprint(response.StatusCode, err), without(response.Header, changedInAnswers), response.Trailer, sha256.Sum256(body)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return got, s.seen[fmt.Sprint(seed, route)]
}

func TestBothEndsSeeWhatTheyWouldWithoutSidecars(t *testing.T) {
	s := newGuardingWith(t, func(s *spec) { s.Headers = map[string]string{"X-Team": "team"} })
	w := &witness{seen: map[string][]view{}}
	service := s.service(w.serve)
	pair := func(scheme, upstream string, guardFlags []string, flags ...string) string {
		guard := s.guardBefore(upstream+"://"+service, guardFlags...)
		return s.sidecar(nil, s.proxyArgs(scheme+"://"+guard, append(flags, "--keep-authorization")...)...)
	}
	secure := []string{"--tls-dir", s.tlsDir}
	routes := map[string]string{
		"HTTP/1.1":              pair("http", "http", nil),
		"HTTP/2":                pair("h2c", "h2c", nil),
		"TLS":                   pair("https", "http", secure),
		"a connection's proofs": pair("https", "http", secure, "--proof", "connection"),
	}
	for _, http2 := range []bool{false, true} {
		client := plainClient(t, http2)
		for i := range uint64(120) {
			seed := 2*i + map[bool]uint64{true: 1}[http2]
			e := newExchange(seed)
			// On a new connection, the client has no cause to send a call again by itself.
			want, wantSeen := w.call(t, plainClient(t, http2), service, "direct", seed)
			for route, proxy := range routes {
				got, seen := w.call(t, client, proxy, route, seed)
				if e.hangsUp && got.Line == "502 <nil>" {
					got = want
				}
				if len(seen) != 1 {
					t.Fatalf("seed %d over %s: the service saw the call %d times, and the caller %s", seed, route, len(seen), got.Line)
				}
				if diff := cmp.Diff([]view{wantSeen[0], want}, []view{seen[0], got}, cmpopts.EquateEmpty()); diff != "" {
					t.Fatalf("seed %d over %s, at the service and at the caller:\n%.3000s", seed, route, diff)
				}
			}
		}
	}
}

func TestTheManualListsEachHeaderThatTheSidecarsChange(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testcluster.Root(), "docs", "sidecars.md"))
	must(t, err)
	_, list, _ := strings.Cut(string(page), "## What the sidecars change")
	list, _, _ = strings.Cut(list, "\n## ")
	for _, name := range slices.Concat(changedInRequests, changedInAnswers) {
		if !strings.Contains(list, "`"+name+"`") {
			t.Errorf("the list lacks %s", name)
		}
	}
}

func TestNoEscapeInAPathIsUndone(t *testing.T) {
	s := newGuardingWith(t, func(*spec) {})
	proxy := s.proxyTo("http://" + s.guardBefore("http://"+s.service(listHeaders)+"/v%2F1") + "/api")
	for _, odd := range []string{"|", "^", "{"} {
		target := "/files/..%2F..%2Fadmin%2F" + odd + "?q=%2F" + odd
		must(t, rawGet(t, proxy, target, "X-Note: 1").is(http.StatusOK, "served /v%2F1/api"+target+"\n"))
	}
	must(t, rawGet(t, s.proxyTo("http://"+s.service(listHeaders)), "//a%2Fb|").is(http.StatusOK, "served //a%2Fb%7C\n"))
}

func TestARedirectToTheServicesOwnPortLeadsBackThroughBoth(t *testing.T) {
	s := newGuarding(t)
	root := t.TempDir()
	must(t, os.Mkdir(filepath.Join(root, "folder"), 0o755))
	service := s.plainNginx(func(address string) string { return "server { listen " + address + "; root " + root + "; }" })
	s.client = plainClient(t, false)
	for name, proxy := range s.pairs("http://" + service) {
		if got := s.get("http://" + proxy + "/folder?a=1"); got.status != http.StatusMovedPermanently || got.header.Get("Location") != "/folder/?a=1" {
			t.Errorf("%s: %d to %s", name, got.status, got.header.Get("Location"))
		}
	}
}

func TestTheEndUsersAuthorizationTravelsBesideThePresentation(t *testing.T) {
	s := newGuarding(t)
	const users = "Authorization: Bearer eyJhbGciOiJub25lIn0.e30.user"
	for _, guard := range s.bothGuards() {
		keeping, replacing := s.sidecar(nil, s.proxyArgs("http://"+guard, "--keep-authorization")...), s.proxyTo("http://"+guard)
		got := s.get("http://"+keeping, users, "SDJWT-Presentation: forged", "SDJWT_Presentation: forged")
		must(t, got.is(http.StatusOK, users))
		if strings.Contains(strings.ToLower(got.body), "presentation") || !strings.Contains(got.body, "X-Team: shop") {
			t.Errorf("the service got %s", got.body)
		}
		must(t, s.get("http://"+replacing, users, "SDJWT-Presentation: forged").isClean("X-Team: shop"))
	}
}

func TestUnderAuditACallerWithNoProxyKeepsItsAuthorization(t *testing.T) {
	s := newGuardingWith(t, func(s *spec) { s.Mode, s.Headers = v1alpha1.ModeAudit, map[string]string{"X-Team": "team"} })
	service := "http://" + s.service(listHeaders)
	keeping, released := "http://"+s.guardBefore(service, "--keep-authorization", "--open", "/open"), "http://"+s.guardBefore(service)
	for _, own := range []string{"Authorization: Basic dTpw", "Authorization: Bearer eyJhbGciOiJub25lIn0.e30.user", "Authorization: Bearer a~b"} {
		must(t, s.get(keeping, own).is(http.StatusOK, own))
		must(t, s.get(keeping+"/open", own).is(http.StatusOK, own))
		must(t, s.get(released, own).isClean("served /"))
	}
	envelope, err := jose.SignJWT("ES256", s.corp.Signer().Signer, nil, map[string]any{"_sd_jwt": s.corp.Issue(testissuer.Claims()).Token})
	must(t, err)
	must(t, s.get(keeping, bearer(envelope)).isClean("served /"))
	presentation := bearer(s.corp.Issue(testissuer.Claims()).Present())
	must(t, s.get(keeping+"/open", presentation).isClean("served /open"))
	must(t, s.get(keeping, presentation).isClean("X-Team: shop"))
	must(t, s.get(keeping, presentation).isClean("served /")) // refused as a replay, and let through
}

func TestAnOriginIsServedOnlyOnceItIsAllowed(t *testing.T) {
	s := newGuarding(t)
	service, page := "http://"+s.service(listHeaders), []string{"Origin: https://shop.example", "Sec-Fetch-Site: cross-site"}
	must(t, s.get("http://"+s.proxyTo(service), page...).is(http.StatusForbidden, "--allow-origin"))
	one := "http://" + s.sidecar(nil, s.proxyArgs(service, "--allow-origin", "https://shop.example")...)
	must(t, s.get(one, page...).is(http.StatusOK, page[0]))
	must(t, s.get(one, "Origin: https://other.example").is(http.StatusForbidden, "--allow-origin"))
	must(t, s.get("http://"+s.sidecar(nil, s.proxyArgs(service, "--allow-origin", "*")...), "Origin: null").is(http.StatusOK, "Origin: null"))
}
