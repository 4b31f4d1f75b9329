package inject

import (
	"encoding/json"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/kubeprobe"
)

// The kubelet cannot reach an application on loopback. So each probe and HTTP hook of the
// guarded port becomes a GET of the guard's admin port, and the guard makes the real one.

const probeFlag = "--probe="

// A redirect is the value of that flag, which the guard reads as a [kubeprobe.Probe]. It
// keeps the whole handler, so that a later injection can start from the original.
type redirect struct {
	Name string `json:"name"`
	Hook bool   `json:"hook,omitempty"`
	corev1.ProbeHandler
}

// A handler is a container's probe or hook, with its field as a JSON Pointer below the container.
type handler struct {
	field string
	hook  bool
	corev1.ProbeHandler
}

func (c container) handlers() (handlers []handler) {
	addProbe := func(field string, probe *corev1.Probe) {
		if probe != nil {
			handlers = append(handlers, handler{field, false, probe.ProbeHandler})
		}
	}
	addHook := func(field string, hook *corev1.LifecycleHandler) {
		if hook != nil {
			handlers = append(handlers, handler{field, true, corev1.ProbeHandler{HTTPGet: hook.HTTPGet}})
		}
	}
	addProbe("/startupProbe", c.StartupProbe)
	addProbe("/readinessProbe", c.ReadinessProbe)
	addProbe("/livenessProbe", c.LivenessProbe)
	if c.Lifecycle != nil {
		addHook("/lifecycle/postStart", c.Lifecycle.PostStart)
		addHook("/lifecycle/preStop", c.Lifecycle.PreStop)
	}
	return handlers
}

// redirectProbes patches the handlers of a port, and returns the guard's arguments for them.
func (in *injection) redirectProbes(port int32) (args []string, _ error) {
	earlier := earlierRedirects(&in.pod.Spec)
	for _, c := range applicationOf(&in.pod.Spec) {
		for _, h := range c.handlers() {
			name, wanted := c.Name+h.field, h.ProbeHandler
			if h.HTTPGet != nil && c.target(h.ProbeHandler) == guard.adminPort {
				var known bool
				if wanted, known = earlier[h.HTTPGet.Path]; !known {
					return nil, fmt.Errorf("%s asks port %d, which is the guard's; point it at the application again", name, guard.adminPort)
				}
			}
			if c.target(wanted) == port {
				if usesTLS(wanted) {
					return nil, fmt.Errorf("%s speaks TLS to port %d, but the guard ends TLS; have the application serve plain HTTP on loopback", name, port)
				}
				if h.hook { // no address or header tells the kubelet from a pod on every network
					in.warn("any pod can set off %s at port %d; use a sleep or exec hook, or close that port with a NetworkPolicy", name, guard.adminPort)
				}
				value, err := json.Marshal(redirect{name, h.hook, wanted})
				if err != nil {
					return nil, err
				}
				args = append(args, probeFlag+literal(string(value)))
				wanted = corev1.ProbeHandler{HTTPGet: guard.adminGet(kubeprobe.Prefix + name)}
			}
			in.Patch = append(in.Patch, replaceHandler(c.pointer+h.field, h.ProbeHandler, wanted)...)
		}
	}
	return args, nil
}

// earlierRedirects returns the original handlers, by the path that stands in for each.
func earlierRedirects(spec *corev1.PodSpec) map[string]corev1.ProbeHandler {
	originals := map[string]corev1.ProbeHandler{}
	if injected := guard.injectedIn(spec); injected != nil {
		for _, arg := range injected.Args {
			var r redirect
			if value, ok := strings.CutPrefix(arg, probeFlag); ok && json.Unmarshal([]byte(fromLiteral(value)), &r) == nil {
				originals[kubeprobe.Prefix+r.Name] = r.ProbeHandler
			}
		}
	}
	return originals
}

// target returns the pod's port that a handler asks, or 0 if it asks none.
func (c container) target(h corev1.ProbeHandler) int32 {
	switch {
	case h.HTTPGet != nil && h.HTTPGet.Host == "":
		return c.resolve(h.HTTPGet.Port)
	case h.TCPSocket != nil && h.TCPSocket.Host == "":
		return c.resolve(h.TCPSocket.Port)
	case h.GRPC != nil:
		return h.GRPC.Port
	}
	return 0
}

func usesTLS(h corev1.ProbeHandler) bool {
	return h.HTTPGet != nil && h.HTTPGet.Scheme == corev1.URISchemeHTTPS || h.GRPC != nil && h.GRPC.Mode != nil && *h.GRPC.Mode == corev1.GRPCProbeModeTLS
}

func replaceHandler(pointer string, present, wanted corev1.ProbeHandler) Patch {
	if equality.Semantic.DeepEqual(present, wanted) {
		return nil
	}
	presentField, _ := actionOf(present)
	wantedField, action := actionOf(wanted)
	return Patch{remove(pointer + presentField), add(pointer+wantedField, action)}
}

func actionOf(h corev1.ProbeHandler) (field string, action any) {
	switch {
	case h.HTTPGet != nil:
		return "/httpGet", h.HTTPGet
	case h.TCPSocket != nil:
		return "/tcpSocket", h.TCPSocket
	}
	return "/grpc", h.GRPC
}
