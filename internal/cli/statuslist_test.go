package cli_test

import (
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/userfile"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// Entries of the lists in these tests.
const (
	validEntry = iota
	revokedEntry
	suspendedEntry
)

// A listIssuer has a server for its lists, whose path says how it behaves.
type listIssuer struct {
	*mounttest.Mount
	t       *testing.T
	server  *httptest.Server
	fetches atomic.Int32
}

func newListIssuer(t *testing.T, start func(*httptest.Server)) *listIssuer {
	l := &listIssuer{Mount: mounttest.New(t, 1), t: t}
	l.server = httptest.NewUnstartedServer(l)
	start(l.server)
	t.Cleanup(l.server.Close)
	return l
}

func (l *listIssuer) list(uri string, key *sdjwt.PrivateKey, lifetime time.Duration) string {
	list := statuslist.Token{List: statuslist.New(8), URI: uri, IssuedAt: mounttest.Now.Add(-time.Hour), ExpiresAt: mounttest.Now.Add(lifetime)}
	list.Set(revokedEntry, statuslist.Revoked)
	list.Set(suspendedEntry, statuslist.Suspended)
	text, err := list.Sign(key)
	if err != nil {
		l.t.Error(err)
	}
	return text
}

func (l *listIssuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	l.fetches.Add(1)
	uri, key, lifetime := l.server.URL+r.URL.Path, l.Key, time.Minute
	hops, _ := strconv.Atoi(strings.TrimPrefix(r.URL.Path, "/hops/"))
	switch {
	case len(r.URL.RawQuery) < hops:
		http.Redirect(w, r, uri+"?"+r.URL.RawQuery+"x", http.StatusFound)
		return
	case r.URL.Path == "/downgrade":
		http.Redirect(w, r, "http://"+r.Host, http.StatusFound)
		return
	case r.URL.Path == "/absent":
		w.WriteHeader(http.StatusNotFound)
	case r.URL.Path == "/huge":
		_, _ = w.Write(make([]byte, userfile.MaxSize))
	case r.URL.Path == "/expired":
		lifetime = 0
	case r.URL.Path == "/forged":
		key = mounttest.NewKey(l.t)
	case r.URL.Path == "/another":
		uri += "-list"
	}
	_, _ = io.WriteString(w, l.list(uri, key, lifetime)+"\n")
}

// expect verifies a credential with this entry. An empty refusal means that it passes.
func (l *listIssuer) expect(uri string, entry int, refusal string, flags ...string) {
	l.t.Helper()
	files := l.Issue(1, func(o *sdjwt.IssueOptions) { o.Status = &sdjwt.StatusReference{URI: uri, Index: entry} })
	args := []string{"verify", "--no-key-binding", "--jwks", filepath.Join(l.Dir, mount.IssuerKeysFile)}
	r := run(l.t, string(files[mount.CredentialFile(0)]), append(args, flags...)...)
	if passed := r.code == 0 && r.stdout != ""; passed != (refusal == "") || !passed && (r.code != 1 || r.stdout != "") || !strings.Contains(r.stderr, refusal) {
		l.t.Errorf("%s, entry %d: %+v, want %q", uri, entry, r, refusal)
	}
}

func TestVerifyConsultsTheStatusList(t *testing.T) {
	l := newListIssuer(t, (*httptest.Server).Start)
	for entry, refusal := range map[int]string{validEntry: "", revokedEntry: "Revoked", suspendedEntry: "Suspended", 1000: "StatusUnknown"} {
		l.expect(l.server.URL+"/list", entry, refusal)
	}
	for path, refusal := range map[string]string{
		"/hops/3": "", "/hops/4": "limit of 3 redirects", "/absent": "answered 404", "/huge": "limit of 32 MiB",
		"/expired": "StatusUnknown: the status list expired", "/forged": "not signed by the issuer", "/another": "sub is not the address",
	} {
		l.expect(l.server.URL+path, validEntry, refusal)
	}
	l.expect(l.server.URL+"/list", validEntry, "", "--at", "2030-01-02T12:30:00Z")
}

func TestNothingIsFetchedForATokenThatFailsOrWhenToldNotTo(t *testing.T) {
	l := newListIssuer(t, (*httptest.Server).Start)
	uri := l.server.URL + "/list"
	l.expect(uri, validEntry, "UntrustedIssuer", "--jwks", filepath.Join(l.Dir, mount.HolderKeyFile(0)))
	l.expect(uri, validEntry, "Expired", "--at", "2031-01-01T00:00:00Z")
	l.expect(uri, revokedEntry, "", "--no-status")

	file := writeTemp(t, []byte("\uFEFF"+l.list(uri, l.Key, time.Minute)+"\r\n"))
	l.expect(uri, validEntry, "", "--status-list", file)
	l.expect(uri, revokedEntry, "Revoked", "--status-list", file)
	l.expect(uri, validEntry, "the status list expired", "--status-list", file, "--at", "2030-01-02T12:01:00Z")
	l.expect(uri+"2", validEntry, "sub is not the address", "--status-list", file)
	l.expect(uri, validEntry, "StatusUnknown", "--status-list", writeTemp(t, nil))
	if fetches := l.fetches.Load(); fetches != 0 {
		t.Errorf("%d fetches", fetches)
	}
}

func authorityFile(t *testing.T, server *httptest.Server) string {
	return writeTemp(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
}

func TestAListOverHTTPSNeedsATrustedServer(t *testing.T) {
	l := newListIssuer(t, (*httptest.Server).StartTLS)
	authority := authorityFile(t, l.server)
	l.expect(l.server.URL+"/list", validEntry, "hint: give the server's certificate authority with --ca-file")
	l.expect(l.server.URL+"/list", validEntry, "", "--ca-file", authority)
	l.expect(l.server.URL+"/downgrade", validEntry, "a redirect leads away from HTTPS", "--ca-file", authority)
}
