package injectcli

import (
	"encoding/json"
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/shell"
	"github.com/sdjwt-operator/sdjwt-operator/internal/inject"
)

var labels = []string{v1alpha1.LabelGuard, v1alpha1.LabelCredential}

// templates says where each built-in kind has its pod, as a JSON Pointer.
var templates = map[schema.GroupKind]string{
	{Kind: "Pod"}:                        "",
	{Kind: "PodTemplate"}:                "/template",
	{Kind: "ReplicationController"}:      "/spec/template",
	{Group: "apps", Kind: "DaemonSet"}:   "/spec/template",
	{Group: "apps", Kind: "Deployment"}:  "/spec/template",
	{Group: "apps", Kind: "ReplicaSet"}:  "/spec/template",
	{Group: "apps", Kind: "StatefulSet"}: "/spec/template",
	{Group: "batch", Kind: "Job"}:        "/spec/template",
	{Group: "batch", Kind: "CronJob"}:    "/spec/jobTemplate/spec/template",
}

// injectObject returns the patch of an object or of a list. Items of a list such as PodList
// may leave their kind out, and then have the implied one.
func injectObject(s inject.Settings, object json.RawMessage, implied metav1.TypeMeta) (inject.Result, error) {
	var head struct {
		metav1.TypeMeta
		Items []json.RawMessage
	}
	head.TypeMeta = implied
	_ = json.Unmarshal(object, &head) // what has no kind is left as it is
	if kind, isList := strings.CutSuffix(head.Kind, "List"); isList {
		return injectItems(s, head.Items, metav1.TypeMeta{APIVersion: head.APIVersion, Kind: kind})
	}
	pointer, isWorkload := templates[head.GroupVersionKind().GroupKind()]
	if !isWorkload {
		return inject.Result{}, checkUnknown(object, head.TypeMeta)
	}
	var name string
	_ = json.Unmarshal(at(object, "/metadata/name"), &name) // it may have only generateName
	result, err := injectWorkload(s, object, pointer)
	for i, warning := range result.Warnings {
		result.Warnings[i] = fmt.Sprintf("%s %s: %s", head.Kind, name, warning)
	}
	if err != nil {
		err = fmt.Errorf("%s %s: %w", head.Kind, name, err)
	}
	return result, err
}

// checkUnknown refuses a labelled kind such as Argo's Rollout, whose pods would start with no guard.
func checkUnknown(object json.RawMessage, kind metav1.TypeMeta) error {
	for _, label := range labels {
		if members(at(object, "/spec/template/metadata/labels"))[label] != nil {
			return shell.Failure{Err: fmt.Errorf("a %s of %s has the label %s, but is no built-in kind; leave it out, and let the webhook inject its pods", kind.Kind, kind.APIVersion, label)}
		}
	}
	return nil
}

func injectItems(s inject.Settings, items []json.RawMessage, implied metav1.TypeMeta) (all inject.Result, _ error) {
	for i, item := range items {
		result, err := injectObject(s, item, implied)
		if err != nil {
			return all, err
		}
		all.Patch = append(all.Patch, below(fmt.Sprint("/items/", i), result.Patch)...)
		all.Warnings = append(all.Warnings, result.Warnings...)
	}
	return all, nil
}

func injectWorkload(s inject.Settings, workload json.RawMessage, pointer string) (result inject.Result, _ error) {
	asks := false
	for _, label := range labels {
		if members(at(workload, pointer+"/metadata/labels"))[label] != nil {
			asks = true
		} else if members(at(workload, "/metadata/labels"))[label] != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the label %s has no effect here; put it on the pod's template", label))
		}
	}
	if !asks {
		return result, nil
	}
	pod, err := inject.Decode(at(workload, pointer))
	if err != nil {
		return result, err
	}
	injected, err := s.Inject(pod)
	if err != nil {
		return result, shell.Failure{Err: err}
	}
	return inject.Result{Patch: below(pointer, injected.Patch), Warnings: append(result.Warnings, injected.Warnings...)}, nil
}

func below(pointer string, patch inject.Patch) inject.Patch {
	for i := range patch {
		patch[i].Path = pointer + patch[i].Path
	}
	return patch
}

// at returns nil if the pointer leads nowhere.
func at(value json.RawMessage, pointer string) json.RawMessage {
	for _, name := range steps(pointer) {
		value = members(value)[name]
	}
	return value
}

func steps(pointer string) []string { return strings.Split(pointer, "/")[1:] }

func members(object json.RawMessage) (found map[string]json.RawMessage) {
	_ = json.Unmarshal(object, &found) // any other value has none
	return found
}
