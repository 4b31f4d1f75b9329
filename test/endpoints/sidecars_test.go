package endpoints

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/sidecarcli"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// This is the rig of the call path: proxies and guards around a real verifier.

const bundleToken = "the-token"

// newGuarding returns a verifier whose policy payments maps X-Team, and keeps
// everyone out of /admin.
func newGuarding(t *testing.T) *server {
	return newGuardingWith(t, func(s *spec) {
		s.Headers, s.Rule = map[string]string{"X-Team": "team", "X-Nickname": "nickname"}, "!request.path.startsWith('/admin')"
	})
}

// newGuardingWith keeps the real time, as the built commands do.
func newGuardingWith(t *testing.T, policy func(*spec)) *server {
	w := newWorld(t, shared)
	w.corp = testissuer.New(t, w.namespace, w.corp.Name, time.Now)
	w.corp.PublishKeys(w.cluster.Client)
	w.corp.PublishList(w.cluster.Client)
	stored := w.policy("payments", policy)
	stored.Status.TokenHash = fmt.Sprintf("%x", sha256.Sum256([]byte(bundleToken)))
	must(t, w.cluster.Client.Status().Update(t.Context(), stored))
	return w.serve(forRealHolders)
}

// policyMount returns a folder like the Secret of the policy payments.
func (s *server) policyMount() string {
	m := mounttest.New(s, 0)
	m.Swap(map[string][]byte{
		mount.VerifierURLFile: []byte(s.url), mount.PolicyFile: []byte(s.namespace + "/payments"), mount.CAFile: s.authority.PEM(),
		mount.BundleTokenFile: []byte(bundleToken),
	})
	return m.Dir
}

// A sidecar is a running proxy or guard.
type sidecar struct {
	address string
	logFile string
	pid     int // 0 if it runs in the test's own process
	// stop does what SIGTERM does, and waits for the end.
	stop func() error
}

func (c *sidecar) url() string { return "http://" + c.address }

func (c *sidecar) log() string {
	text, _ := os.ReadFile(c.logFile) // a test finds that its line is missing
	return string(text)
}

// launch runs a sidecar's command in this process, where the race detector sees it.
func (s *server) launch(args ...string) *sidecar {
	c := &sidecar{logFile: writeFile(s, "log", "")}
	log, err := os.OpenFile(c.logFile, os.O_WRONLY|os.O_APPEND, 0)
	must(s, err)
	return s.launchWithLog(c, log, args...)
}

func (s *server) launchWithLog(c *sidecar, log io.WriteCloser, args ...string) *sidecar {
	env := &shell.Env{Args: append([]string{"sdjwt-sidecar"}, args...), Stdout: log, Stderr: log, Getenv: os.Getenv, Now: time.Now}
	root := &cobra.Command{Use: env.Args[0]}
	root.AddCommand(sidecarcli.Commands(env)...)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan int, 1)
	go func() { ended <- env.Run(ctx, root) }()
	c.stop = sync.OnceValue(func() error {
		if cancel(); <-ended != 0 {
			return errors.New(c.log())
		}
		return log.Close()
	})
	s.Cleanup(func() { _ = c.stop() }) // a test that cares has asked
	return c
}

var listening = regexp.MustCompile(`msg=listening address=(\S+)|(?m)^sdjwt: .*`)

// runSidecar launches one on a free port.
func (s *server) runSidecar(args ...string) *sidecar {
	c := s.launch(slices.Concat(args, []string{"--listen", "127.0.0.1:0"})...)
	var line []string
	testcluster.Eventually(s, func() error {
		if line = listening.FindStringSubmatch(c.log()); line == nil {
			return errors.New("it does not listen: " + c.log())
		}
		return nil
	})
	if c.address = line[1]; c.address == "" {
		s.Fatal(c.log())
	}
	return c
}

// runProgram runs a sidecar as a process of its own, for what a test cannot see or set in its own.
func (s *server) runProgram(program string, env []string, args ...string) *sidecar {
	address := testserver.FreeAddress(s)
	command := exec.Command(program, slices.Concat(args, []string{"--listen", address})...)
	command.Env = append(os.Environ(), env...)
	process := testserver.Start(s, address, command)
	return &sidecar{address: address, logFile: process.Output, pid: process.Pid, stop: process.Stop}
}

// sidecar returns the address of a new one.
func (s *server) sidecar(env []string, args ...string) string {
	if env != nil {
		return s.runProgram(programs.Current(s, "sdjwt-sidecar"), env, args...).address
	}
	return s.runSidecar(args...).address
}

func (s *server) guardArgs(upstream string, flags ...string) []string {
	return append([]string{"guard", "--policy", s.policyMount(), "--upstream", upstream}, flags...)
}

func (s *server) proxyArgs(upstream string, flags ...string) []string {
	return append([]string{
		"proxy", "--credential", s.mount(s.corp.Issue(testissuer.Claims())), "--upstream", upstream,
		"--ca-file", filepath.Join(s.tlsDir, "ca.crt"), "--audience", testissuer.Audience, "--disclose", "team",
	}, flags...)
}

func (s *server) guardBefore(upstream string, flags ...string) string {
	return s.sidecar(nil, s.guardArgs(upstream, flags...)...)
}

func (s *server) proxyTo(upstream string, env ...string) string {
	return s.sidecar(env, s.proxyArgs(upstream)...)
}

// service runs a handler in plain HTTP/1.1 and HTTP/2, and returns its address.
func (s *server) service(handler http.HandlerFunc) string {
	service := httptest.NewUnstartedServer(handler)
	service.Config.Protocols = new(http.Protocols)
	service.Config.Protocols.SetHTTP1(true)
	service.Config.Protocols.SetUnencryptedHTTP2(true)
	service.Start()
	s.Cleanup(service.Close)
	return service.Listener.Addr().String()
}

// plainClient keeps its connections, follows no redirect and adds no header of its own.
func plainClient(t testing.TB, http2 bool) *http.Client {
	transport := &http.Transport{Protocols: new(http.Protocols), DisableCompression: true, MaxIdleConnsPerHost: 16}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetUnencryptedHTTP2(http2)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// pairs returns the addresses of two proxies, whose guards serve with and without TLS.
func (s *server) pairs(service string) map[string]string {
	return map[string]string{
		"plain": s.proxyTo("http://" + s.guardBefore(service)),
		"TLS":   s.proxyTo("https://" + s.guardBefore(service, "--tls-dir", s.tlsDir)),
	}
}

// describeCall answers with what a service learns of a call.
func describeCall(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "%s team=%s presented=%t upgrade=%s body=%s\n",
		r.Method, r.Header.Get("X-Team"), r.Header.Get("Authorization") != "", r.Header.Get("Upgrade"), body)
}
