// Package inject adds the proxy and the guard to a pod that asks for them by label.
//
// Start at [Settings.Inject], a pure function that both the webhook and sdjwt inject apply.
// It answers with a JSON Patch, so that fields which this build does not know stay as they are.
package inject

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// A Result says how a pod changes.
type Result struct {
	// Patch is empty for a pod that asks for no sidecar, or has them already.
	Patch    Patch
	Warnings []string
}

// Inject returns what gives a pod the sidecars that its labels name. Those from an earlier
// run are brought up to date. An error says why the pod cannot work, and what to change.
func (s Settings) Inject(pod *corev1.PodTemplateSpec) (Result, error) {
	in := injection{Settings: s, pod: pod}
	if secret, asked := pod.Labels[v1alpha1.LabelGuard]; asked {
		if err := in.addGuard(secret); err != nil {
			return Result{}, err
		}
	} else {
		in.warnOfIdleAnnotations()
	}
	if secret, asked := pod.Labels[v1alpha1.LabelCredential]; asked {
		if err := in.addProxy(secret); err != nil {
			return Result{}, err
		}
	}
	if len(in.sidecars) > 0 {
		in.warnOfMeshes()
		in.Patch = slices.Concat(in.Patch, placeSidecars(&pod.Spec, in.sidecars), placeVolumes(&pod.Spec, in.volumes), addPullSecrets(&pod.Spec, s.PullSecrets))
	}
	return in.Result, nil
}

// An injection collects what one pod gets.
type injection struct {
	Settings
	Result
	pod      *corev1.PodTemplateSpec
	sidecars []corev1.Container
	volumes  []corev1.Volume
	// taken are the ports that the guard and its application use, declared or not.
	taken []int32
}

func (in *injection) warn(format string, args ...any) {
	in.Warnings = append(in.Warnings, fmt.Sprintf(format, args...))
}

func (in *injection) warnOfIdleAnnotations() {
	for _, name := range []string{v1alpha1.AnnotationPort, v1alpha1.AnnotationOpen, v1alpha1.AnnotationGuardPort} {
		if _, set := in.pod.Annotations[name]; set {
			in.warn("the annotation %s has no effect without the label %s", name, v1alpha1.LabelGuard)
		}
	}
}

func (in *injection) warnOfMeshes() {
	for _, c := range applicationOf(&in.pod.Spec) {
		if c.Name == "istio-proxy" || c.Name == "linkerd-proxy" {
			in.warn("the sidecars may not work beside %s: they start before it, and it may take over probes and ports; keep the pod out of the mesh, or use forward auth", c.Name)
		}
	}
}

// check refuses a pod in which a sidecar cannot run.
func (in *injection) check(r role, secret string) error {
	spec := &in.pod.Spec
	switch {
	case len(validation.IsDNS1123Subdomain(secret)) > 0:
		return fmt.Errorf("the label %s is %q; it must name the Secret of %s in the pod's namespace", r.label, secret, r.owner)
	case len(spec.Containers) == 0:
		return errors.New("the pod has no container; inject into whole manifests, such as the output of kustomize build")
	case spec.HostNetwork:
		return fmt.Errorf("with hostNetwork, loopback and the sidecar's ports are the whole node's; remove hostNetwork or the label %s", r.label)
	case spec.OS != nil && spec.OS.Name == corev1.Windows:
		return fmt.Errorf("the sidecars run only on Linux; remove the label %s", r.label)
	}
	for _, c := range applicationOf(spec) {
		switch {
		case c.Name == r.name:
			return fmt.Errorf("injection needs the name of the container %s; rename yours, or remove it if it is a sidecar written by hand", r.name)
		case slices.ContainsFunc(c.VolumeMounts, func(m corev1.VolumeMount) bool { return m.Name == r.volume }):
			return fmt.Errorf("the container %s mounts the volume %s, which is for the sidecar alone; give your volume another name", c.Name, r.volume)
		case slices.Contains(c.ports(), r.adminPort):
			return fmt.Errorf("the container %s declares port %d, which %s needs for probes and metrics; move yours to another port", c.Name, r.adminPort, r.name)
		}
	}
	if r.injectedIn(spec) == nil && slices.ContainsFunc(spec.Volumes, func(v corev1.Volume) bool { return v.Name == r.volume }) {
		return fmt.Errorf("injection needs the name of the volume %s; rename yours", r.volume)
	}
	return nil
}

// A container is one of the application's.
type container struct {
	*corev1.Container
	// pointer is its place in the pod, as a JSON Pointer.
	pointer string
	// lasts is false for an init container that ends before the others start.
	lasts bool
}

// applicationOf returns all containers but those of an earlier injection.
func applicationOf(spec *corev1.PodSpec) (application []container) {
	for i := range spec.InitContainers {
		if c := &spec.InitContainers[i]; c != proxy.injectedIn(spec) && c != guard.injectedIn(spec) {
			application = append(application, container{c, fmt.Sprint("/spec/initContainers/", i), c.RestartPolicy != nil && *c.RestartPolicy == corev1.ContainerRestartPolicyAlways})
		}
	}
	for i := range spec.Containers {
		application = append(application, container{&spec.Containers[i], fmt.Sprint("/spec/containers/", i), true})
	}
	return application
}

// literal keeps the kubelet from reading $(NAME) in an argument as a variable.
func literal(text string) string { return strings.ReplaceAll(text, "$", "$$") }

func fromLiteral(arg string) string { return strings.ReplaceAll(arg, "$$", "$") }
