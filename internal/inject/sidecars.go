package inject

import (
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/mount"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
)

const (
	program = "sdjwt-sidecar"
	// imageUser is the one that the image runs as.
	imageUser = 65532
)

// A role has the names of one of the two sidecars.
type role struct {
	label, owner string
	// name is the container's, and that of its admin port.
	name, command  string
	volume, folder string
	// adminPort lies below the ephemeral range, and clear of the ports of Istio and Linkerd.
	adminPort int32
}

var (
	proxy = role{
		label: v1alpha1.LabelCredential, owner: "an SDCredential", name: "sdjwt-proxy", command: "proxy",
		volume: "sdjwt-credential", folder: "/var/run/sdjwt/credential", adminPort: 15910,
	}
	guard = role{
		label: v1alpha1.LabelGuard, owner: "a PresentationPolicy", name: "sdjwt-guard", command: "guard",
		volume: "sdjwt-policy", folder: "/var/run/sdjwt/policy", adminPort: 15911,
	}
)

// injectedIn returns the container that an earlier injection added, or nil.
func (r role) injectedIn(spec *corev1.PodSpec) *corev1.Container {
	for i, c := range spec.InitContainers {
		if c.Name == r.name && slices.Equal(c.Command, []string{program, r.command}) {
			return &spec.InitContainers[i]
		}
	}
	return nil
}

func (in *injection) addProxy(secret string) error {
	if err := in.check(proxy, secret); err != nil {
		return err
	}
	reserved := slices.Concat(in.taken, []int32{proxy.adminPort})
	for _, c := range applicationOf(&in.pod.Spec) {
		reserved = append(reserved, c.ports()...)
	}
	c := in.sidecar(proxy, "--credential="+proxy.folder, "--reserved-ports="+listPorts(reserved, ","))
	for _, origin := range in.listed(v1alpha1.AnnotationAllowOrigin) {
		c.Args = append(c.Args, "--allow-origin="+literal(origin))
	}
	// The application starts once it can call. Later on, a credential that has ended
	// must not take a pod that serves too out of its Service.
	c.StartupProbe, c.ReadinessProbe = proxy.startupProbe("/readyz"), proxy.readinessProbe("/healthz")

	sources := []corev1.VolumeProjection{{Secret: &corev1.SecretProjection{LocalObjectReference: corev1.LocalObjectReference{Name: secret}}}}
	if in.IssuanceURL != "" { // only the binding Pod reads it, but a pod does not show its credential's binding
		sources = append(sources, corev1.VolumeProjection{ServiceAccountToken: &corev1.ServiceAccountTokenProjection{Path: mount.TokenFile, Audience: in.IssuanceURL}})
	}
	in.add(c, proxy, corev1.VolumeSource{Projected: &corev1.ProjectedVolumeSource{Sources: sources}})
	return nil
}

func (in *injection) addGuard(secret string) error {
	if err := in.check(guard, secret); err != nil {
		return err
	}
	guarded, listening, err := in.choosePorts()
	if err != nil {
		return err
	}
	open, err := openArgs(in.listed(v1alpha1.AnnotationOpen))
	if err != nil {
		return err
	}
	probes, err := in.redirectProbes(guarded)
	if err != nil {
		return err
	}
	// localhost finds the application on either 127.0.0.1 or ::1.
	c := in.sidecar(guard, "--policy="+guard.folder, fmt.Sprint("--upstream=http://localhost:", guarded),
		fmt.Sprint("--listen=", listening), "--pod-ips=$(POD_IPS)", "--keep-authorization")
	c.Args = slices.Concat(c.Args, open, probes)
	c.Env = append(c.Env, corev1.EnvVar{Name: "POD_IPS", ValueFrom: &corev1.EnvVarSource{FieldRef: &corev1.ObjectFieldSelector{FieldPath: "status.podIPs"}}})
	if listening != guarded {
		c.Ports = append(c.Ports, corev1.ContainerPort{Name: "sdjwt-guarded", ContainerPort: listening})
	}
	// The application starts once the guard has its port, with or without a verifier.
	c.StartupProbe, c.ReadinessProbe = guard.startupProbe("/healthz"), guard.readinessProbe("/readyz")
	in.taken = []int32{guarded, listening, guard.adminPort}
	in.add(c, guard, corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: secret}})
	return nil
}

// listed returns the items of an annotation that has commas between them.
func (in *injection) listed(annotation string) (items []string) {
	for item := range strings.SplitSeq(in.pod.Annotations[annotation], ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func openArgs(paths []string) (args []string, _ error) {
	for _, path := range paths {
		if _, err := requestpath.ParseOpen(path); err != nil {
			return nil, fmt.Errorf("the annotation %s: %w", v1alpha1.AnnotationOpen, err)
		}
		args = append(args, "--open="+literal(path))
	}
	return args, nil
}

func (in *injection) add(c corev1.Container, r role, files corev1.VolumeSource) {
	in.sidecars = append(in.sidecars, c)
	in.volumes = append(in.volumes, corev1.Volume{Name: r.volume, VolumeSource: files})
}

// sidecar returns what proxy and guard have in common.
func (in *injection) sidecar(r role, args ...string) corev1.Container {
	c := corev1.Container{
		Name: r.name, Image: in.Image, ImagePullPolicy: corev1.PullPolicy(in.PullPolicy),
		RestartPolicy: new(corev1.ContainerRestartPolicyAlways),
		Command:       []string{program, r.command},
		Args:          append(args, fmt.Sprint("--admin-listen=:", r.adminPort)),
		Ports:         []corev1.ContainerPort{{Name: r.name, ContainerPort: r.adminPort}},
		Resources:     in.Resources,
		VolumeMounts:  []corev1.VolumeMount{{Name: r.volume, MountPath: r.folder, ReadOnly: true}},
		LivenessProbe: r.probe("/healthz", 10, 6),
		SecurityContext: &corev1.SecurityContext{
			RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
			Capabilities:   &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
	}
	// Any other user of the pod's will do, and OpenShift allows none but its own choice.
	if pod := in.pod.Spec.SecurityContext; pod != nil && pod.RunAsUser != nil && *pod.RunAsUser == 0 {
		c.SecurityContext.RunAsUser = new(int64(imageUser))
	}
	if !in.Resources.Limits.Memory().IsZero() {
		limit := &corev1.ResourceFieldSelector{Resource: "limits.memory", Divisor: resource.MustParse("1")}
		c.Env = []corev1.EnvVar{{Name: "GOMEMLIMIT", ValueFrom: &corev1.EnvVarSource{ResourceFieldRef: limit}}}
	}
	return c
}

// startupProbe asks as often as the kubelet can, since the application waits for it.
func (r role) startupProbe(path string) *corev1.Probe   { return r.probe(path, 1, 300) }
func (r role) readinessProbe(path string) *corev1.Probe { return r.probe(path, 2, 3) }

func (r role) probe(path string, period, failures int32) *corev1.Probe {
	return &corev1.Probe{ProbeHandler: corev1.ProbeHandler{HTTPGet: r.adminGet(path)}, PeriodSeconds: period, TimeoutSeconds: 5, FailureThreshold: failures}
}

func (r role) adminGet(path string) *corev1.HTTPGetAction {
	return &corev1.HTTPGetAction{Path: path, Port: intstr.FromInt32(r.adminPort)}
}
