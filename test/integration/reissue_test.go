package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
)

func TestItReissuesWhenWhatIsSignedChanges(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	source := &corev1.ConfigMap{ObjectMeta: w.meta("source"), Data: map[string]string{"tier": "gold"}}
	source.Labels = map[string]string{v1alpha1.LabelUse: v1alpha1.UseClaims}
	w.check(cluster.Client.Create(t.Context(), source))
	tokens := []string{w.issue("billing", "claimsFrom: [{claim: tier, configMapKeyRef: {name: source, key: tier}}]")}

	credential, secret := w.credentialRef("billing"), w.secretRef("billing")
	for _, change := range []func(){
		func() { w.patch(credential, "spec: {claims: {team: bank}}") },
		func() { w.patch(source, "data: {tier: silver}") },
		func() { w.patch(credential, "spec: {plain: [team]}") },
		func() { w.patch(credential, "spec: {duration: 12h}") },
		func() { w.delete(secret) },
		func() { w.patch(secret, "stringData: {credential: torn}") },
		func() { w.patch(secret, "data: {holder.jwk: null}") },
		func() { w.patch(secret, "metadata: {annotations: {sdjwt.dev/receipt: null}}") },
		func() { w.annotate(credential, v1alpha1.AnnotationRenew, "1") },
		func() { w.annotate(credential, v1alpha1.AnnotationRenew, "2") },
	} {
		change()
		tokens = append(tokens, w.awaitRevision("billing", int64(len(tokens)+1)))
	}
	last := tokens[len(tokens)-1]
	w.stays("billing", int64(len(tokens)), last)
	w.expect(valid, tokens...)
	if claims := claimsOf(last); claims["team"] != "bank" || claims["tier"] != "silver" {
		t.Errorf("claims: %v", claims)
	}
}

func TestItSignsAtNoOtherTime(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"a": "1"})
	token := w.issue("billing", "claimsFrom: [{claim: a, secretKeyRef: {name: source, key: a}}], secretTemplate: {annotations: {old: x}}")

	w.patch(w.secretRef("source"), "stringData: {unused: '2'}")
	w.patch(w.secretRef("billing"), "metadata: {labels: {theirs: kept, sdjwt.dev/use: null}}")
	w.patch(w.credentialRef("billing"), "spec: {renewBefore: 1h, secretTemplate: {labels: {app: shop}, annotations: {old: null}}}")
	w.until("the Secret has its metadata", func() bool {
		s := w.secret("billing")
		return s.Labels["app"] == "shop" && s.Labels["theirs"] == "kept" && s.Labels[v1alpha1.LabelUse] != "" && s.Annotations["old"] == ""
	})
	w.stays("billing", 1, token)
	w.start()
	w.stays("billing", 1, token)
	w.expect(valid, token)
}

func TestWritesAreFew(t *testing.T) {
	w := newWorld(t, func(w *world) { w.resync = new(time.Second) })
	w.addKey("")
	w.issue("first", "")
	w.addCredential("bad", "disclosable: [typo]")
	w.await("bad", v1alpha1.ReasonInvalidSpec)
	wrote := func(when string, want ...string) {
		t.Helper()
		w.awaitResync()
		if got := w.api.drain(); !slices.Equal(got, want) {
			t.Errorf("%s: wrote %q, want %q", when, got, want)
		}
	}
	w.settle()
	w.api.drain()
	wrote("idle")
	list := "PUT statuslists/" + w.lists()[0].Name

	w.api.inject(nil, func() time.Duration { return 200 * time.Millisecond })
	w.issue("second", "")
	wrote("an issuance with a lagging cache", list, "POST secrets", "PUT sdcredentials/second/status")
	w.api.inject(nil, nil)
	w.annotate(w.credentialRef("second"), v1alpha1.AnnotationRenew, "1")
	w.awaitRevision("second", 2)
	wrote("a renewal", list, "PUT secrets/second", "PUT sdcredentials/second/status")

	w.start()
	w.until("the open list is closed", func() bool { return w.lists()[0].Spec.Closed })
	wrote("a restart", list)
}

func TestIssuancesShareTheWritesOfTheirList(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.stop()
	const count = 40
	for i := range count {
		w.addCredential(fmt.Sprint("c", i), "")
	}
	w.api.drain()
	w.start()
	for i := range count {
		w.awaitRevision(fmt.Sprint("c", i), 1)
	}
	if writes := w.api.drain(); len(writes) > count*5/2 {
		t.Errorf("%d issuances took %d writes: %q", count, len(writes), writes)
	}
}

func TestABadSpecNamesItsFieldAndKeepsTheLastCredential(t *testing.T) {
	w := newWorld(t)
	w.addKey("maxDuration: 2d")
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"text": "not json", "sub": "system:admin"})
	token := w.issue("billing", "")
	credential := w.credentialRef("billing")
	w.check(w.read(credential))
	good := credential.Spec.DeepCopy()

	for spec, mentions := range map[string][]string{
		"disclosable: [taem]":                                           {"spec.disclosable", `"taem"`, "check its spelling"},
		"disclosable: [exp]":                                            {"spec.disclosable", "must stay visible"},
		"plain: ['roles[']":                                             {"spec.plain", "is not JSONPath"},
		"claims: {iss: me}":                                             {"spec.claims.iss", "operator alone"},
		"claims: {vct: other}":                                          {"spec.claims.vct", "operator alone"},
		"claims: {sub: 'system:serviceaccount:a:b'}":                    {"spec.claims.sub", "use serviceAccountName"},
		"claims: {deep: [{_sd: [x]}]}":                                  {"spec.claims", "_sd is reserved"},
		"claims: {aka_vcts: [" + strings.Repeat("t, ", 17) + "]}":       {"spec.claims.aka_vcts", "1 to 16 types"},
		"type: null":                                                    {"spec.type", "needs one"},
		"duration: 2d1s":                                                {"spec.duration", "maxDuration"},
		"decoys: {padTo: 1}":                                            {"spec.decoys.padTo", "raise it"},
		"batchSize: 100, decoys: {count: 500}":                          {"spec.claims", "1 MiB"},
		"secretTemplate: {labels: {a: 'b c'}}":                          {"spec.secretTemplate.labels"},
		"secretTemplate: {labels: {sdjwt.dev/use: claims}}":             {"spec.secretTemplate", "remove it"},
		"holder: {binding: Provided, publicKey: {kty: EC, crv: P-256}}": {"spec.holder.publicKey", "not a point"},
		"claimsFrom: [{claim: a, json: true, secretKeyRef: {name: source, key: text}}]": {"spec.claimsFrom[0]", "set json to false"},
		"claimsFrom: [{claim: sub, secretKeyRef: {name: source, key: sub}}]":            {"spec.claimsFrom[0]", "operator alone"},
		"claimsFrom: [{claim: team, secretKeyRef: {name: source, key: text}}]":          {"spec.claimsFrom[0].claim", "already a claim"},
	} {
		w.patch(w.credentialRef("billing"), "spec: {"+spec+"}")
		credential = w.await("billing", v1alpha1.ReasonInvalidSpec, mentions...)
		w.expect(valid, string(w.secret("billing").Data["credential"]))
		credential.Spec = *good.DeepCopy()
		w.check(cluster.Client.Update(t.Context(), credential))
		if w.awaitRevision("billing", 1) != token {
			t.Fatalf("%s: the last good token was replaced", spec)
		}
	}
	if strings.Contains(w.logs.String(), "InvalidSpec:") {
		t.Error("a bad spec was returned as an error, so it is retried")
	}
}

func TestAnotherSecretNameMovesTheCredential(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	before := w.issue("billing", "")
	w.patch(w.credentialRef("billing"), "spec: {secretName: moved}")
	w.expect(valid, before, w.awaitRevision("billing", 2))
	if err := w.read(w.secretRef("billing")); !apierrors.IsNotFound(err) || w.secret("moved").OwnerReferences[0].Name != "billing" {
		t.Errorf("the former Secret: %v", err)
	}
}
