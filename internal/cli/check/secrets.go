package check

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

// A podLabel asks for a sidecar with a Secret.
type podLabel struct {
	origin
	field, label, secret string
}

// podPlaces are where the built-in kinds, and those that follow them, describe their pods.
var podPlaces = []string{"template.metadata.labels", "spec.template.metadata.labels", "spec.jobTemplate.spec.template.metadata.labels"}

var kindOfLabel = map[string]string{v1alpha1.LabelCredential: "SDCredential", v1alpha1.LabelGuard: "PresentationPolicy"}

func podLabelsOf(o origin) (found []podLabel) {
	places := podPlaces
	if o.Kind == "Pod" {
		places = []string{"metadata.labels"}
	}
	var object map[string]any
	_ = json.Unmarshal(o.JSON, &object) // what cannot be read has no labels
	for _, place := range places {
		labels := object
		for step := range strings.SplitSeq(place, ".") {
			labels, _ = labels[step].(map[string]any)
		}
		for _, label := range []string{v1alpha1.LabelCredential, v1alpha1.LabelGuard} {
			if value, ok := labels[label]; ok {
				secret, _ := value.(string)
				found = append(found, podLabel{o, place + "[" + label + "]", label, secret})
			}
		}
	}
	return found
}

func secretOf(credential *v1alpha1.SDCredential) name {
	return name{Namespace: credential.Namespace, Name: cmp.Or(credential.Spec.SecretName, credential.Name)}
}

// checkSecrets finds the Secrets that two objects would write, and those that none would.
func (r *run) checkSecrets() {
	writers := map[name]origin{}
	add := func(o origin, secret string) {
		id := name{Namespace: o.Namespace, Name: secret}
		if first, taken := writers[id]; taken {
			r.contested[id] = true
			r.Problems = append(r.Problems, o.at("spec.secretName", "%s %s: the %s %s writes the Secret %s too; give one of them another secretName",
				o.Kind, o.ID(), first.Kind, first.Name, secret))
		} else if secret != "" {
			writers[id] = o
		}
	}
	for _, key := range r.keys {
		add(key.origin, cmp.Or(key.object.Spec.SecretName, key.Name+"-signing-key"))
	}
	for _, credential := range r.credentials {
		add(credential.origin, secretOf(credential.object).Name)
	}
	for _, policy := range r.policies {
		add(policy.origin, policy.object.Spec.SecretName)
	}
	for _, pod := range r.pods {
		secret, kind := name{Namespace: pod.Namespace, Name: pod.secret}, kindOfLabel[pod.label]
		if writers[secret].Kind != kind && !r.contested[secret] {
			r.Problems = append(r.Problems, pod.at(pod.field, "%s %s: the label %s names the Secret %q, and no %s in that namespace writes it, so the pod would not start; "+
				"make the label and that object's secretName agree", pod.Kind, pod.ID(), pod.label, pod.secret, kind))
		}
	}
}
