package inject_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"github.com/google/go-cmp/cmp"
	"github.com/spf13/pflag"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/kubeprobe"
	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func settings(t testing.TB, args ...string) inject.Settings {
	s, flags := inject.Settings{IssuanceURL: inject.DefaultIssuanceURL}, pflag.NewFlagSet("", pflag.ContinueOnError)
	s.AddFlags(flags, "")
	must(t, flags.Parse(append([]string{"--image=sdjwt-operator:1"}, args...)))
	must(t, s.Validate())
	return s
}

const (
	guarded = "sdjwt.dev/guard: payments-policy"
	calling = "sdjwt.dev/credential: orders"
	both    = guarded + ", " + calling
	app     = "containers: [{name: app, image: app, ports: [{name: http, containerPort: 8080}]}]"
)

// pod takes the insides of three YAML mappings.
func pod(t testing.TB, labels, annotations, spec string) []byte {
	object, err := yaml.YAMLToJSON(fmt.Appendf(nil, "{apiVersion: v1, kind: Pod, metadata: {name: pod, labels: {%s}, annotations: {%s}}, spec: {%s}}", labels, annotations, spec))
	must(t, err)
	return object
}

func decode(t testing.TB, object []byte) *corev1.PodTemplateSpec {
	decoded, err := inject.Decode(object)
	must(t, err)
	return decoded
}

// apply also checks that a second run would change nothing.
func apply(t testing.TB, s inject.Settings, object []byte) (injected []byte, warnings []string) {
	t.Helper()
	result, err := s.Inject(decode(t, object))
	must(t, err)
	text, err := json.Marshal(append(inject.Patch{}, result.Patch...))
	must(t, err)
	patch, err := jsonpatch.DecodePatch(text)
	must(t, err)
	injected, err = patch.Apply(object)
	must(t, err)
	if again, err := s.Inject(decode(t, injected)); err != nil || len(again.Patch) > 0 || !slices.Equal(again.Warnings, result.Warnings) {
		t.Fatalf("a second run gives %v, %v", again, err)
	}
	return injected, result.Warnings
}

const probed = `containers: [{name: app, image: app, future: 1,
  ports: [{name: http, containerPort: 8080}, {containerPort: 9090}, {containerPort: 53, protocol: UDP}],
  startupProbe: {tcpSocket: {port: http}, periodSeconds: 7},
  readinessProbe: {httpGet: {port: http, path: "/ready?$(POD_IPS)", httpHeaders: [{name: X-Probe, value: $$1}]}, future: 2},
  livenessProbe: {grpc: {port: 8080, service: shop}},
  lifecycle: {postStart: {httpGet: {port: 9090}}, preStop: {httpGet: {port: 8080, path: /drain}}}}],
initContainers: [{name: migrate, image: app, future: 3}], volumes: [{name: data, future: {}}], future: 4`

func TestOnlyTheGuardedPortsHandlersChange(t *testing.T) {
	injected, _ := apply(t, settings(t), pod(t, both, "sdjwt.dev/port: http", probed))
	var got, want struct{ Spec map[string]any }
	must(t, json.Unmarshal(injected, &got))
	must(t, json.Unmarshal(pod(t, "", "", strings.NewReplacer(
		`tcpSocket: {port: http}`, `httpGet: {port: 15911, path: /probes/app/startupProbe}`,
		`{port: http, path: "/ready?$(POD_IPS)", httpHeaders: [{name: X-Probe, value: $$1}]}`, `{port: 15911, path: /probes/app/readinessProbe}`,
		`grpc: {port: 8080, service: shop}`, `httpGet: {port: 15911, path: /probes/app/livenessProbe}`,
		`{port: 8080, path: /drain}`, `{port: 15911, path: /probes/app/lifecycle/preStop}`,
	).Replace(probed)), &want))
	got.Spec["initContainers"], got.Spec["volumes"] = got.Spec["initContainers"].([]any)[2:], got.Spec["volumes"].([]any)[:1]
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}

	var probes []kubeprobe.Probe
	for _, arg := range decode(t, injected).Spec.InitContainers[0].Args {
		if text, ok := strings.CutPrefix(arg, "--probe="); ok {
			p, err := kubeprobe.Parse(strings.NewReplacer("$$", "$", "$(POD_IPS)", "10.0.0.1").Replace(text)) // as the kubelet does
			must(t, err)
			probes = append(probes, p)
		}
	}
	if diff := cmp.Diff([]kubeprobe.Probe{
		{Name: "app/startupProbe", TCPSocket: &struct{}{}},
		{Name: "app/readinessProbe", HTTPGet: &kubeprobe.HTTPGet{Path: "/ready?$(POD_IPS)", Headers: []struct{ Name, Value string }{{"X-Probe", "$$1"}}}},
		{Name: "app/livenessProbe", GRPC: &kubeprobe.GRPC{Service: "shop"}},
		{Name: "app/lifecycle/preStop", Hook: true, HTTPGet: &kubeprobe.HTTPGet{Path: "/drain"}},
	}, probes); diff != "" {
		t.Error(diff)
	}
}

func TestAnInjectedPodFollowsEditsAsAFreshOneWould(t *testing.T) {
	edit := strings.NewReplacer(`"sdjwt.dev/port":"http"`, `"sdjwt.dev/port":"9090"`, `"sdjwt.dev/credential":"orders"`, `"sdjwt.dev/credential":"refunds"`)
	original, newer := pod(t, both, "sdjwt.dev/port: http", probed), settings(t, "--image=sdjwt-operator:2")
	injected, _ := apply(t, settings(t), original)
	got, _ := apply(t, newer, []byte(edit.Replace(string(injected))))
	want, _ := apply(t, newer, []byte(edit.Replace(string(original))))
	if diff := cmp.Diff(decode(t, want), decode(t, got)); diff != "" || decode(t, got).Spec.Containers[0].StartupProbe.TCPSocket == nil {
		t.Errorf("the probes were not put back, or: %s", diff)
	}
}

func TestArgumentsAndWarnings(t *testing.T) {
	for name, c := range map[string]struct{ labels, annotations, spec, args, warning string }{
		"the only port":              {guarded, "", app, "--upstream=http://localhost:8080 --listen=8080 --pod-ips=$(POD_IPS) --keep-authorization", ""},
		"a port that is undeclared":  {both, `sdjwt.dev/port: "81"`, "containers: [{name: app}]", "--reserved-ports=81,15910,15911 ", ""},
		"a second port":              {guarded, "sdjwt.dev/port: http", probed, "--listen=8080", "any pod can call 9090 with"},
		"a port of the guard's own":  {guarded, `sdjwt.dev/guard-port: "8443"`, app, "localhost:8080 --listen=8443", "calls to port 8080 go round the guard"},
		"a hook":                     {guarded, "sdjwt.dev/port: http", probed, "--listen=8080", "any pod can set off app/lifecycle/preStop at port 15911"},
		"Istio":                      {calling, "", app + ", initContainers: [{name: istio-proxy}]", "--credential", "beside istio-proxy"},
		"Linkerd":                    {guarded, `sdjwt.dev/port: "80"`, "containers: [{name: linkerd-proxy}]", "--listen=80", "beside linkerd-proxy"},
		"open paths":                 {guarded, `sdjwt.dev/open: "/metrics, /$(a)/,"`, app, "--open=/metrics --open=/$$(a)/", ""},
		"origins":                    {calling, `sdjwt.dev/allow-origin: "https://a.example,*"`, app, "--allow-origin=https://a.example --allow-origin=*", ""},
		"an annotation and no guard": {calling, "sdjwt.dev/open: /", app, "--reserved-ports=8080,15910 ", "no effect without the label sdjwt.dev/guard"},
		"the port of a native sidecar, and not of a step": {guarded, "", `containers: [{name: app}], initContainers: [
			{name: step, ports: [{containerPort: 1}]}, {name: web, restartPolicy: Always, ports: [{containerPort: 2}], startupProbe: {tcpSocket: {port: 2}}}]`, `{"name":"web/startupProbe"`, ""},
	} {
		t.Run(name, func(t *testing.T) {
			injected, warnings := apply(t, settings(t), pod(t, c.labels, c.annotations, c.spec))
			var args []string
			for _, sidecar := range decode(t, injected).Spec.InitContainers {
				args = append(args, sidecar.Args...)
			}
			if !strings.Contains(strings.Join(args, " "), c.args) {
				t.Errorf("got %q", args)
			}
			if got := strings.Join(warnings, "\n"); !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
				t.Errorf("got the warnings %q", warnings)
			}
		})
	}
}

func TestWhatCannotWorkIsRefused(t *testing.T) {
	with := func(fields string) string { return strings.Replace(app, "image: app", fields, 1) }
	for _, c := range []struct{ labels, annotations, spec, cause string }{
		{guarded, "", "containers: [{name: app, ports: [{containerPort: 53, protocol: UDP}]}]", "declares no TCP port"},
		{guarded, "", probed, "has the ports 8080, 9090;"},
		{guarded, "sdjwt.dev/port: https", app, `sdjwt.dev/port is "https"`},
		{guarded, `sdjwt.dev/port: ""`, probed, `sdjwt.dev/port is ""`},
		{guarded, `sdjwt.dev/port: "65536"`, app, "from 1 to 65535"},
		{guarded, `sdjwt.dev/port: "15910"`, app, "port 15910 is for the sidecars"},
		{guarded, `sdjwt.dev/guard-port: "8080"`, app, "port 8080, which the pod uses already"},
		{guarded, `sdjwt.dev/port: http, sdjwt.dev/guard-port: "9090"`, probed, "port 9090, which the pod uses already"},
		{guarded, `sdjwt.dev/guard-port: http`, app, `sdjwt.dev/guard-port is "http"`},
		{guarded, `sdjwt.dev/open: "/a/*"`, app, "no query or wildcard"},
		{guarded, "", with("readinessProbe: {httpGet: {port: http, scheme: HTTPS}}"), "app/readinessProbe speaks TLS"},
		{guarded, "", with("livenessProbe: {grpc: {port: 8080, mode: TLS}}"), "app/livenessProbe speaks TLS"},
		{guarded, "", with("livenessProbe: {httpGet: {port: 15911, path: /probes/app/livenessProbe}}"), "point it at the application again"},
		{guarded, "", with("volumeMounts: [{name: sdjwt-policy}]"), "for the sidecar alone"},
		{guarded, "", app + ", initContainers: [{name: sdjwt-guard, image: mine}]", "needs the name of the container sdjwt-guard"},
		{guarded, "", app + ", hostNetwork: true", "remove hostNetwork"},
		{calling, "", app + ", hostNetwork: true", "remove hostNetwork"},
		{calling, "", app + ", os: {name: windows}", "only on Linux"},
		{calling, "", app + ", volumes: [{name: sdjwt-credential}]", "needs the name of the volume"},
		{calling, "", "containers: [{name: app, ports: [{containerPort: 15910}]}]", "declares port 15910"},
		{calling, "", "", "has no container"},
		{`sdjwt.dev/guard: ""`, "", app, "must name the Secret of a PresentationPolicy"},
		{`sdjwt.dev/credential: Orders`, "", app, "must name the Secret of an SDCredential"},
	} {
		if _, err := settings(t).Inject(decode(t, pod(t, c.labels, c.annotations, c.spec))); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("got %v, want %s", err, c.cause)
		}
	}
}

func TestTheSettingsReachThePod(t *testing.T) {
	s := settings(t, "--pull-policy=Never", "--pull-secrets=theirs,ours", "--resources={limits: {cpu: 1}}")
	injected, _ := apply(t, s, pod(t, calling, "", app+", imagePullSecrets: [{name: theirs}], securityContext: {runAsUser: 0}"))
	spec := decode(t, injected).Spec
	sidecar := spec.InitContainers[0]
	got := fmt.Sprint(sidecar.ImagePullPolicy, spec.ImagePullSecrets, sidecar.Resources.Limits.Cpu(), len(sidecar.Resources.Requests), len(sidecar.Env), *sidecar.SecurityContext.RunAsUser)
	if got != "Never[{theirs} {ours}] 1 0 0 65532" || spec.Volumes[0].Projected.Sources[1].ServiceAccountToken.Audience != inject.DefaultIssuanceURL {
		t.Errorf("got %s and %v", got, spec.Volumes)
	}
	s.IssuanceURL = ""
	if injected, _ = apply(t, s, injected); len(decode(t, injected).Spec.Volumes[0].Projected.Sources) != 1 {
		t.Error("a token is projected for an install that takes none")
	}
}

func FuzzInject(f *testing.F) {
	f.Add(pod(f, both, "sdjwt.dev/port: http, sdjwt.dev/open: /a", probed))
	f.Fuzz(func(t *testing.T, object []byte) {
		decoded, err := inject.Decode(object)
		if err != nil {
			return
		}
		object, err = json.Marshal(decoded) // with no member twice, as the API server sends it
		must(t, err)
		if _, err := settings(t).Inject(decoded); err == nil {
			apply(t, settings(t), object)
		}
	})
}
