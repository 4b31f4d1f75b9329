package cli_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
)

var listening = regexp.MustCompile(`msg=listening address=(127\.0\.0\.1:\d+)`)

func TestTheProxyPresentsFollowsARenewalAndEndsOnSIGTERM(t *testing.T) {
	m := mounttest.New(t, 1)
	service := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		verified, err := m.Verify(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), audience)
		if err != nil {
			fmt.Fprint(w, err)
			return
		}
		fmt.Fprint(w, r.URL, " version ", verified.Claims["version"], ", team ", verified.Claims["team"])
	}))
	defer service.Close()

	proxy := exec.CommandContext(t.Context(), "sdjwt", "proxy", "--credential", m.Dir, "--upstream", service.URL,
		"--ca-file", authorityFile(t, service), "--audience", audience, "--disclose", "version", "--listen", "0")
	stderr, err := proxy.StderrPipe()
	must(t, err)
	must(t, proxy.Start())
	log := bufio.NewReader(stderr)
	line, _ := log.ReadString('\n')
	address := listening.FindStringSubmatch(line)
	if address == nil {
		t.Fatal(line)
	}

	expectBody(t, "http://"+address[1]+"/refunds?id=1", "/refunds?id=1 version 1, team <nil>")
	m.Swap(m.Issue(1, nil))
	expectBody(t, "http://"+address[1], "/ version 2, team <nil>")
	m.Swap(nil)
	expectBody(t, "http://"+address[1], "sdjwt proxy: no such credential")

	must(t, proxy.Process.Signal(syscall.SIGTERM))
	rest, _ := io.ReadAll(log)
	must(t, proxy.Wait())
	if !strings.Contains(string(rest), "request failed") || strings.Contains(string(rest), "eyJ") {
		t.Errorf("the log: %s", rest)
	}
}

func expectBody(t *testing.T, url, prefix string) {
	t.Helper()
	request, err := http.NewRequest(http.MethodGet, url, nil)
	must(t, err)
	request.Header.Set("Authorization", "Bearer the caller's own")
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); !strings.HasPrefix(string(body), prefix) {
		t.Errorf("%q, %v; want %q", body, err, prefix)
	}
}
