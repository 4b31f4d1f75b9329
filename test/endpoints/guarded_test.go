package endpoints

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/workload"
)

// listHeaders answers with the request's target and headers.
func listHeaders(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintln(w, "served", r.RequestURI)
	_ = r.Header.Write(w)
}

// rawGet writes a request as it stands, with no client to tidy it.
func rawGet(t *testing.T, address, target string, headers ...string) answer {
	connection, err := net.Dial("tcp", address)
	must(t, err)
	defer connection.Close()
	fmt.Fprint(connection, strings.Join(append([]string{"GET " + target + " HTTP/1.1", "Host: localhost"}, headers...), "\r\n"), "\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return answer{response.StatusCode, response.Header, string(body)}
}

// bothGuards returns the addresses of the command and of the middleware.
func (s *server) bothGuards() map[string]string {
	service := httptest.NewServer(http.HandlerFunc(listHeaders))
	s.Cleanup(service.Close)
	guard, err := workload.NewGuard(workload.GuardOptions{Dir: s.policyMount(), Open: []string{"/healthz", "/public/"}})
	must(s, err)
	wrapped := httptest.NewServer(guard.Wrap(http.HandlerFunc(listHeaders)))
	s.Cleanup(wrapped.Close)
	return map[string]string{
		"command":    s.guardBefore(service.URL, "--open", "/healthz", "--open", "/public/"),
		"middleware": wrapped.Listener.Addr().String(),
	}
}

func bearer(presentation string) string { return "Authorization: Bearer " + presentation }

var forgeries = []string{
	"X-Team: forged", "x-team: forged", "X_Team: forged", "x.TEAM: forged", "X-Nickname: forged", "X~Nickname: forged",
	"Connection: X-Team, x_team", "Connection: keep-alive,x-team", "X-Original-URL: /forged", "X-HTTP-Method-Override: forged",
	"Upgrade: websocket", "Upgrade: forged", "X-Note: kept",
}

// isClean checks that the service got want, and nothing forged or secret.
func (a answer) isClean(want string) error {
	if text := strings.ToLower(a.body); strings.Contains(text, "forged") || strings.Contains(text, "authorization") ||
		strings.Contains(text, "nickname") || strings.Count(text, "team") != strings.Count(want, "Team") {
		return fmt.Errorf("the service got %s", a.body)
	}
	return a.is(http.StatusOK, want)
}

func TestNoClientSuppliesOrRemovesAMappedHeader(t *testing.T) {
	s := newGuarding(t)
	credential := s.corp.Issue(testissuer.Claims())
	forging := func() []string { return append([]string{bearer(credential.Present())}, forgeries...) }
	guards, neverAnswered := s.bothGuards(), s.bothGuards()
	for _, address := range guards {
		must(t, rawGet(t, address, "/healthz", forging()...).isClean("X-Note: kept")) // the guard's first request
		must(t, rawGet(t, address, "/refunds", forging()...).isClean("X-Note: kept\r\nX-Team: shop\r\n"))
		must(t, rawGet(t, address, "/public/a", forging()...).isClean("X-Note: kept"))
	}
	must(t, s.stop())
	for name, address := range guards {
		must(t, rawGet(t, address, "/healthz", forging()...).isClean("X-Note: kept"))
		must(t, rawGet(t, neverAnswered[name], "/healthz", forging()...).isClean("served /healthz"))
		must(t, rawGet(t, address, "/refunds", forging()...).is(http.StatusServiceUnavailable, `"reason":"Unavailable"`))
	}
}

func TestAGuardRefusesWithTheReason(t *testing.T) {
	s := newGuarding(t)
	credential, revoked := s.corp.Issue(testissuer.Claims()), s.corp.Issue(testissuer.Claims())
	s.corp.Statuses.Set(revoked.Index, statuslist.Revoked)
	s.corp.PublishList(s.cluster.Client)
	for _, address := range s.bothGuards() {
		testcluster.Eventually(t, func() error {
			return rawGet(t, address, "/", bearer(revoked.Present())).is(http.StatusUnauthorized, `"reason":"Revoked"`)
		})
		once := bearer(credential.Present())
		must(t, rawGet(t, address, "/a%20b?next=/../admin;x", once).is(http.StatusOK, "served /a%20b?next=/../admin;x"))
		replayed := rawGet(t, address, "/", once)
		must(t, replayed.is(http.StatusUnauthorized, `"reason":"Replayed"`))
		if got := replayed.header.Get("WWW-Authenticate"); !strings.Contains(got, "Replayed") {
			t.Errorf("the challenge is %q", got)
		}
		must(t, rawGet(t, address, "/", bearer(credential.Present()), bearer(credential.Present())).is(http.StatusUnauthorized, `"reason":"Malformed"`))

		for _, target := range []string{
			"/admin", "/%61dmin", "//admin", "http://payments/admin", "/healthz/../admin", "/public/../admin", "/public/%2e%2e/admin",
			"/public/..%2Fadmin", "/public/..;/admin", `/public/..\admin`, "/public/%252e%252e/admin", "/public/#/../admin", "/public%2F{a}",
		} {
			must(t, rawGet(t, address, target).is(http.StatusUnauthorized, `"reason":"Malformed"`))
			must(t, rawGet(t, address, target, bearer(credential.Present()), "Sdjwt-Path: /", "X-Forwarded-Uri: /").is(http.StatusForbidden, `"reason":"RuleFailed"`))
		}
		for _, target := range []string{"/healthz/", "/healthzz", "/public", "/publicity", "/?/healthz"} {
			must(t, rawGet(t, address, target).is(http.StatusUnauthorized, `"reason":"Malformed"`))
		}
	}
}

func TestTheMiddlewareGivesClaimsOnlyForAPass(t *testing.T) {
	s := newGuardingWith(t, func(s *spec) {
		s.Mode, s.Headers, s.RequiredClaims = v1alpha1.ModeAudit, map[string]string{"X-Team": "team"}, []string{"roles"}
	})
	guard, err := workload.NewGuard(workload.GuardOptions{Dir: s.policyMount(), Open: []string{"/healthz"}})
	must(t, err)
	service := httptest.NewServer(guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		claims, ok := workload.ClaimsFrom(r.Context())
		fmt.Fprint(w, ok, claims["roles"], claims["salary"], r.Header["X-Team"])
	})))
	defer service.Close()
	credential := s.corp.Issue(testissuer.Claims())
	showing := func(paths ...string) string { return bearer(credential.Present(testissuer.Disclosing(paths...))) }

	const nothing = "false <nil> <nil> []"
	must(t, s.get(service.URL, showing("team", "roles")).is(http.StatusOK, "true [read refund] <nil> [shop]"))
	must(t, s.get(service.URL+"/healthz", showing("team", "roles")).is(http.StatusOK, nothing))
	must(t, s.get(service.URL, showing("team"), "X-Team: forged").is(http.StatusOK, nothing))
	must(t, s.get(service.URL, "X-Team: forged").is(http.StatusOK, nothing))
}
