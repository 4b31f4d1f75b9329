package kubeprobe

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

// guardOf serves one probe of an application, and returns its URL.
func guardOf(t *testing.T, application net.Addr, action string) string {
	t.Helper()
	probe, err := Parse(`{"name": "app/probe", ` + action + `}`)
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(Handler(&url.URL{Host: application.String()}, []Probe{probe}))
	t.Cleanup(server.Close)
	return server.URL + Prefix + probe.Name
}

// ask returns the status and the body, or "no answer".
func ask(t *testing.T, method, target string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, target, nil)
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("X-Team", "forged")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "no answer"
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return strings.TrimSpace(fmt.Sprint(response.StatusCode, " ", string(body)))
}

func TestAnHTTPProbeGivesTheOutcomeAndNothingElse(t *testing.T) {
	application := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch target := r.URL.Query().Get("to"); {
		case target != "":
			http.Redirect(w, r, target, http.StatusFound)
		case r.URL.Path == "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case r.URL.Path == "/sick", r.URL.Path == "/h2" && r.ProtoMajor != 2:
			http.Error(w, "a secret", http.StatusInternalServerError)
		default:
			fmt.Fprint(w, "a secret")
		}
	}))
	application.Config.Protocols = new(http.Protocols)
	application.Config.Protocols.SetHTTP1(true)
	application.Config.Protocols.SetUnencryptedHTTP2(true)
	application.Start()
	defer application.Close()
	for action, want := range map[string]string{
		`{}`:                                        "200",
		`{"path": "sick"}`:                          "500",
		`{"path": "/?to=/sick"}`:                    "500",
		`{"path": "/?to=//login.invalid/sick"}`:     "200",
		`{"path": "/loop"}`:                         "502 the application did not answer",
		`{"path": "/h2"}`:                           "500",
		`{"path": "/h2", "protocol": "HTTP2"}`:      "200",
		`{"path": "http://elsewhere.invalid/sick"}`: "500",
	} {
		if got := ask(t, http.MethodGet, guardOf(t, application.Listener.Addr(), `"httpGet": `+action)); got != want {
			t.Errorf("%s: got %s, want %s", action, got, want)
		}
	}
}

func TestTheCallerChoosesNothingOfTheRequest(t *testing.T) {
	seen := make(chan string, 10)
	application := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen <- fmt.Sprint(r.Method, " ", r.Host, r.RequestURI, " ", r.Header)
	}))
	defer application.Close()
	probe := guardOf(t, application.Listener.Addr(), `"httpGet": {"path": "/ready?deep", "httpHeaders": [{"name": "Host", "value": "shop"}, {"name": "X-Probe", "value": "1"}]}`)
	for _, other := range [][2]string{{"POST", probe}, {"GET", probe + "/more"}, {"GET", probe + "/../../../refunds"}} {
		if got := ask(t, other[0], other[1]); !strings.HasPrefix(got, "404") {
			t.Errorf("%s: got %s", other, got)
		}
	}
	ask(t, http.MethodGet, probe+"?admin=true")
	if got := <-seen; got != "GET shop/ready?deep map[Accept:[*/*] Connection:[close] User-Agent:[kube-probe/sdjwt] X-Probe:[1]]" || len(seen) > 0 {
		t.Errorf("the application got %s, and %d more", got, len(seen))
	}
}

func TestProbesFollowAGRPCServer(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		t.Run(host, func(t *testing.T) {
			listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
			if err != nil {
				t.Skip(err)
			}
			server, states := grpc.NewServer(), health.NewServer()
			grpc_health_v1.RegisterHealthServer(server, states)
			states.SetServingStatus("sick", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
			go func() { _ = server.Serve(listener) }()
			defer server.Stop()
			check := func(wanted map[string]string) {
				t.Helper()
				for action, want := range wanted {
					if got := ask(t, http.MethodGet, guardOf(t, listener.Addr(), action)); !strings.HasPrefix(got, want) {
						t.Errorf("%s: got %s, want %s", action, got, want)
					}
				}
			}
			check(map[string]string{`"tcpSocket": {}`: "200", `"grpc": {"service": null}`: "200", `"grpc": {"service": "sick"}`: "503", `"grpc": {"service": "unknown"}`: "503"})
			server.Stop()
			check(map[string]string{`"tcpSocket": {}`: "502", `"grpc": {}`: "502", `"httpGet": {}`: "502", `"hook": true, "httpGet": {}`: "no answer"})
		})
	}
}

func FuzzSaysServing(f *testing.F) {
	f.Add([]byte{0, 0, 0, 0, 2, 8, 1})
	f.Add([]byte{0, 0, 0, 0, 4, 8, 1, 8, 2})
	f.Fuzz(func(t *testing.T, body []byte) {
		if saysServing(body) && (saysServing(body[:len(body)-1]) || saysServing(append(body, 0))) {
			t.Error("a frame of the wrong length passes")
		}
	})
}
