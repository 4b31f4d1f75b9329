package inject

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// choosePorts returns the application's port, and the one on which the guard takes its calls.
func (in *injection) choosePorts() (guarded, listening int32, err error) {
	application := slices.DeleteFunc(applicationOf(&in.pod.Spec), func(c container) bool { return !c.lasts })
	var declared []int32
	for _, c := range application {
		declared = append(declared, c.ports()...)
	}
	declared = distinct(declared)
	if guarded, err = in.guardedPort(application, declared); err != nil {
		return 0, 0, err
	}
	if others := slices.DeleteFunc(slices.Clone(declared), func(port int32) bool { return port == guarded }); len(others) > 0 {
		in.warn("only port %d is guarded; any pod can call %s with no presentation", guarded, listPorts(others, ", "))
	}
	text, apart := in.pod.Annotations[v1alpha1.AnnotationGuardPort]
	if !apart {
		return guarded, guarded, nil
	}
	listening, ok := parsePort(text)
	switch {
	case !ok:
		return 0, 0, fmt.Errorf("the annotation %s is %q; it must be a port from 1 to 65535", v1alpha1.AnnotationGuardPort, text)
	case listening == guarded || isAdminPort(listening) || slices.Contains(declared, listening):
		return 0, 0, fmt.Errorf("the annotation %s names port %d, which the pod uses already; choose a free one", v1alpha1.AnnotationGuardPort, listening)
	}
	in.warn("with %s, calls to port %d go round the guard; send the Service to %d, and close %[2]d with a NetworkPolicy", v1alpha1.AnnotationGuardPort, guarded, listening)
	return guarded, listening, nil
}

func (in *injection) guardedPort(application []container, declared []int32) (int32, error) {
	candidates := declared
	text, chosen := in.pod.Annotations[v1alpha1.AnnotationPort]
	if number, ok := parsePort(text); ok {
		candidates = []int32{number}
	} else if chosen {
		candidates = nil
		for _, c := range application {
			if port := c.resolve(intstr.FromString(text)); port != 0 {
				candidates = distinct(append(candidates, port))
			}
		}
	}
	switch {
	case len(candidates) > 1:
		return 0, fmt.Errorf("the pod has the ports %s; put the number of the one to guard in the annotation %s", listPorts(candidates, ", "), v1alpha1.AnnotationPort)
	case len(candidates) == 0 && chosen:
		return 0, fmt.Errorf("the annotation %s is %q; it must be a port from 1 to 65535, or the name of one of the pod's TCP ports", v1alpha1.AnnotationPort, text)
	case len(candidates) == 0:
		return 0, fmt.Errorf("the pod declares no TCP port to guard; add a containerPort, or the annotation %s", v1alpha1.AnnotationPort)
	case isAdminPort(candidates[0]):
		return 0, fmt.Errorf("port %d is for the sidecars' probes and metrics; move the application to another port", candidates[0])
	}
	return candidates[0], nil
}

func isAdminPort(port int32) bool { return port == proxy.adminPort || port == guard.adminPort }

func isTCP(port corev1.ContainerPort) bool {
	return port.Protocol == "" || port.Protocol == corev1.ProtocolTCP
}

// ports returns the TCP ports that the container declares.
func (c container) ports() (ports []int32) {
	for _, port := range c.Ports {
		if isTCP(port) {
			ports = append(ports, port.ContainerPort)
		}
	}
	return ports
}

// resolve reads a port as the kubelet does: a name must be the container's own. It returns 0 for none.
func (c container) resolve(port intstr.IntOrString) int32 {
	for _, declared := range c.Ports {
		if declared.Name != "" && declared.Name == port.StrVal && isTCP(declared) {
			return declared.ContainerPort
		}
	}
	number, _ := parsePort(port.String())
	return number
}

func parsePort(text string) (int32, bool) {
	number, err := strconv.ParseInt(text, 10, 32)
	if err != nil || len(validation.IsValidPortNum(int(number))) > 0 {
		return 0, false
	}
	return int32(number), true
}

func distinct(ports []int32) []int32 { return slices.Compact(slices.Sorted(slices.Values(ports))) }

func listPorts(ports []int32, separator string) string {
	var texts []string
	for _, port := range distinct(ports) {
		texts = append(texts, fmt.Sprint(port))
	}
	return strings.Join(texts, separator)
}
