package integration

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

const workload = "https://example.com/workload"

// meta reads "billing" as a name at home, and "tenant/billing" as one in the other
// namespace.
func (w *world) meta(name string) metav1.ObjectMeta {
	if rest, ok := strings.CutPrefix(name, "tenant/"); ok {
		return metav1.ObjectMeta{Namespace: w.tenant, Name: rest}
	}
	return metav1.ObjectMeta{Namespace: w.home, Name: name}
}

func (w *world) keyRef(name string) *v1alpha1.IssuerKey {
	return &v1alpha1.IssuerKey{ObjectMeta: w.meta(name)}
}

func (w *world) credentialRef(name string) *v1alpha1.SDCredential {
	return &v1alpha1.SDCredential{ObjectMeta: w.meta(name)}
}

func (w *world) secretRef(name string) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: w.meta(name)}
}

func (w *world) expand(text string) string {
	return strings.NewReplacer("$home", w.home, "$tenant", w.tenant).Replace(text)
}

// create takes the members of a spec in YAML's flow style.
func (w *world) create(kind, name, spec string) {
	w.Helper()
	object, m := new(unstructured.Unstructured), w.meta(name)
	w.check(yaml.Unmarshal(fmt.Appendf(nil, "{apiVersion: sdjwt.dev/v1alpha1, kind: %s, metadata: {namespace: %s, name: %s}, spec: {%s}}",
		kind, m.Namespace, m.Name, w.expand(spec)), object))
	w.check(cluster.Client.Create(w.Context(), object, client.FieldValidation("Strict")))
}

// addKey creates the key corp, and a policy of that name which takes unbound tokens.
func (w *world) addKey(spec string) *v1alpha1.IssuerKey {
	w.Helper()
	w.create("IssuerKey", "corp", spec)
	w.create("PresentationPolicy", "corp", "issuers: [{issuerKeyRef: {name: corp}}], keyBinding: {required: false}, leeway: 0s")
	return w.awaitKey("corp", v1alpha1.ReasonKeyActive)
}

func (w *world) addCredential(name, spec string) {
	w.Helper()
	if !strings.Contains(spec, "claims:") {
		spec = "claims: {team: shop, roles: [read, refund]}, " + spec
	}
	w.create("SDCredential", name, "issuerKeyRef: {name: corp, namespace: $home}, type: '"+workload+"', "+spec)
}

// issue creates a credential and returns its token.
func (w *world) issue(name, spec string) string {
	w.Helper()
	w.addCredential(name, spec)
	return w.awaitRevision(name, 1)
}

func (w *world) addSecret(name, use string, data map[string]string) {
	w.Helper()
	secret := w.secretRef(name)
	if secret.StringData = data; use != "" {
		secret.Labels = map[string]string{v1alpha1.LabelUse: use}
	}
	w.check(cluster.Client.Create(w.Context(), secret))
}

// patch takes the members of a merge patch in YAML's flow style.
func (w *world) patch(object client.Object, members string) {
	w.Helper()
	patch := must(yaml.YAMLToJSON([]byte("{" + w.expand(members) + "}")))
	w.check(cluster.Client.Patch(w.Context(), object, client.RawPatch(types.MergePatchType, patch)))
}

func (w *world) annotate(object client.Object, key, value string) {
	w.Helper()
	w.patch(object, fmt.Sprintf("metadata: {annotations: {%s: %q}}", key, value))
}

func (w *world) delete(objects ...client.Object) {
	w.Helper()
	for _, object := range objects {
		w.check(cluster.Client.Delete(w.Context(), object))
	}
}

func (w *world) read(object client.Object) error {
	return cluster.Client.Get(w.Context(), client.ObjectKeyFromObject(object), object)
}

func (w *world) secret(name string) *corev1.Secret {
	w.Helper()
	secret := w.secretRef(name)
	w.check(w.read(secret))
	return secret
}

func (w *world) lists() []v1alpha1.StatusList {
	w.Helper()
	var lists v1alpha1.StatusListList
	w.check(cluster.Client.List(w.Context(), &lists, client.InNamespace(w.home)))
	return lists.Items
}

func (w *world) eventually(check func() error) { w.Helper(); testcluster.Eventually(w.T, check) }

func (w *world) until(what string, holds func() bool) {
	w.Helper()
	w.eventually(func() error {
		if !holds() {
			return fmt.Errorf("never saw that %s", what)
		}
		return nil
	})
}

var goodReasons = map[string]bool{v1alpha1.ReasonIssued: true, v1alpha1.ReasonKeyActive: true}

// hasCondition also checks what must hold of any condition.
func hasCondition(object client.Object, conditions []metav1.Condition, kind, reason string, mentions ...string) error {
	c := meta.FindStatusCondition(conditions, kind)
	if c == nil || c.Reason != reason || c.ObservedGeneration != object.GetGeneration() || (c.Status == metav1.ConditionTrue) != goodReasons[reason] {
		return fmt.Errorf("%s at generation %d: want %s with the reason %s, got %+v", object.GetName(), object.GetGeneration(), kind, reason, c)
	}
	for _, text := range mentions {
		if !strings.Contains(c.Message, text) {
			return fmt.Errorf("%s: the message %q lacks %q", object.GetName(), c.Message, text)
		}
	}
	return nil
}

func (w *world) awaitKey(name, reason string, mentions ...string) (key *v1alpha1.IssuerKey) {
	w.Helper()
	w.eventually(func() error {
		key = w.keyRef(name)
		w.check(w.read(key))
		return hasCondition(key, key.Status.Conditions, v1alpha1.ConditionReady, reason, mentions...)
	})
	return key
}

func (w *world) awaitCondition(name, kind, reason string, mentions ...string) (c *v1alpha1.SDCredential) {
	w.Helper()
	w.eventually(func() error {
		c = w.credentialRef(name)
		w.check(w.read(c))
		return hasCondition(c, c.Status.Conditions, kind, reason, mentions...)
	})
	return c
}

func (w *world) await(name, reason string, mentions ...string) *v1alpha1.SDCredential {
	w.Helper()
	return w.awaitCondition(name, v1alpha1.ConditionReady, reason, mentions...)
}

// awaitRevision returns the token of exactly that revision.
func (w *world) awaitRevision(name string, revision int64) string {
	w.Helper()
	var c *v1alpha1.SDCredential
	w.until(fmt.Sprintf("%s reached revision %d", name, revision), func() bool {
		c = w.await(name, v1alpha1.ReasonIssued)
		return c.Status.Revision >= revision
	})
	if c.Status.Revision != revision {
		w.Fatalf("%s is at revision %d, want %d", name, c.Status.Revision, revision)
	}
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: c.Namespace, Name: c.Status.SecretName}}
	w.check(w.read(secret))
	return string(secret.Data["credential"])
}

var nudges atomic.Int64

// nudge makes an edit that changes nothing signed, so that the next await proves
// that the controller has looked at the object at the present time.
func (w *world) nudge(object client.Object) {
	w.Helper()
	if _, ok := object.(*v1alpha1.IssuerKey); ok {
		w.patch(object, fmt.Sprintf("spec: {maxDuration: 365d%ds}", nudges.Add(1)))
	} else {
		w.patch(object, fmt.Sprintf("spec: {secretTemplate: {labels: {nudge: '%d'}}}", nudges.Add(1)))
	}
}

// stays checks that a fresh look at a credential signs nothing.
func (w *world) stays(name string, revision int64, token string) {
	w.Helper()
	w.nudge(w.credentialRef(name))
	if w.awaitRevision(name, revision) != token {
		w.Fatalf("%s has another token", name)
	}
}

func (w *world) events() []eventsv1.Event {
	var events eventsv1.EventList
	w.check(cluster.Client.List(w.Context(), &events, client.InNamespace(w.home)))
	return events.Items
}

func (w *world) awaitEvent(name, reason string) {
	w.Helper()
	w.until(name+" got the event "+reason, func() bool {
		return slices.ContainsFunc(w.events(), func(e eventsv1.Event) bool { return e.Regarding.Name == name && e.Reason == reason })
	})
}
