package integration

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAPodsCredentialSaysWhatTheSpecAndTheAPIServerDo(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey(`holders: Pods, grants: [{namespaces: [$home], rule: "!has(claims.pod) && hidden == ['pin', 'team']"}]`)
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"pin": "1234"})
	w.offer("billing", "podClaims: [name, uid, node, images], disclosable: [team, pin, pod.node], decoys: {padTo: 8}, batchSize: 3,"+
		"claimsFrom: [{claim: pin, secretKeyRef: {name: source, key: pin}}]")
	data := w.secret("billing").Data
	if names := slices.Sorted(maps.Keys(data)); !slices.Equal(names, []string{"ca.crt", "issuer.url", "revision"}) || string(data["issuer.url"]) != w.issuance+w.issuerPath("billing") {
		t.Fatalf("the Secret has %v, and the URL %s", names, data["issuer.url"])
	}

	p, keys := w.addPod("billing-0", "billing"), []*sdjwt.PrivateKey{newKey(), must(sdjwt.GenerateKey(sdjwt.EdDSA)), newKey()}
	var proofs []string
	for _, key := range keys {
		proofs = append(proofs, w.proof("billing", key, func(_, payload members) { payload["pod"] = members{"name": "another"} }))
	}
	a, indices := w.ask("billing", w.login(p.token).AccessToken, proofs...), map[int64]bool{}
	if len(a.Credentials) != len(keys) {
		t.Fatalf("got %+v", a)
	}
	for i, member := range a.Credentials {
		w.expect(valid, member.Credential)
		claims := w.verify("corp", member.Credential).Claims
		want := sdjwt.Claims{"name": "billing-0", "uid": string(p.UID), "node": podtest.Node, "images": []any{podtest.Image}}
		if diff := cmp.Diff(want, claims["pod"]); diff != "" || claims["pin"] != "1234" || claims["sub"] != "system:serviceaccount:"+w.home+":billing" {
			t.Errorf("the claims are %v", claims)
		}
		signed := must(jose.ParseJWT(strings.Split(member.Credential, "~")[0])).Payload
		if plain := signed["pod"].(members); plain["node"] != nil || plain["name"] == nil || len(signed["_sd"].([]any)) != 8 {
			t.Errorf("the paths and decoys did not apply: %v", signed)
		}
		if !jose.SameKey(must(sdjwt.ReceiveUnverified(member.Credential, sdjwt.FormatVC)).Holder().Key, keys[i].Signer.Public()) {
			t.Errorf("member %d is not bound to the key of proof %d", i, i)
		}
		_, index := entryOf(member.Credential)
		indices[index] = true
	}
	if len(indices) != len(keys) {
		t.Errorf("the batch has the indices %v", indices)
	}
}

func TestAKeySignsForPodsOrForSecrets(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.addSecret("source", v1alpha1.UseClaims, map[string]string{"pod": "x"})
	w.create("IssuerKey", "plain", "")
	w.addCredential("stored", "")
	w.await("stored", v1alpha1.ReasonInvalidSpec, "holders: Pods")
	w.addCredential("claimed", forPods+"claims: {pod: {name: another}}")
	w.await("claimed", v1alpha1.ReasonInvalidSpec, "the operator alone writes pod")
	w.addCredential("sourced", forPods+"claimsFrom: [{claim: pod, secretKeyRef: {name: source, key: pod}}]")
	w.await("sourced", v1alpha1.ReasonInvalidSpec, "the operator alone writes pod")
	w.create("SDCredential", "misplaced", forPods+"issuerKeyRef: {name: plain}, type: t")
	w.await("misplaced", v1alpha1.ReasonInvalidSpec, "needs an IssuerKey with holders: Pods")

	w.offer("filtered", `podClaims: [name], disclosable: [team, "roles[?$.pod.name=='']"]`)
	p := w.addPod("one", "billing")
	w.refused("a path that reads pod", w.try("filtered", p), 400, "credential_request_denied", "InvalidSpec")
	w.await("filtered", v1alpha1.ReasonInvalidSpec, "remove that filter")
	w.refused("a spec that sets pod", w.try("claimed", p), 400, "credential_request_denied", "InvalidSpec")
	w.refused("a credential for a Secret", w.try("stored", p), 404, "not_found", "binding Pod")

	w.create("SDCredential", "moving", "issuerKeyRef: {name: plain}, type: t, claims: {pod: ordinary}, serviceAccountName: billing")
	if token := w.awaitRevision("moving", 1); claimsOf(token)["pod"] != "ordinary" {
		t.Errorf("under another key, pod is %v", claimsOf(token)["pod"])
	}
	w.patch(w.credentialRef("moving"), "spec: {issuerKeyRef: {name: corp}, holder: {binding: Pod}, claims: {pod: null, team: shop}}")
	if c := w.await("moving", v1alpha1.ReasonIssued); len(w.secret("moving").Data) != 3 || c.Status.ExpiresAt != nil {
		t.Errorf("the Secret keeps %v, and the status is %+v", slices.Collect(maps.Keys(w.secret("moving").Data)), c.Status)
	}
	if token := w.fetch("moving", p); claimsOf(token)["pod"] != nil {
		t.Errorf("without podClaims, pod is %v", claimsOf(token)["pod"])
	}
}

func TestStateAndDeletionCoverEveryPodsTokensAcrossARestart(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.offer("doomed", "")
	one, two := w.addPod("one", "billing"), w.addPod("two", "billing")
	tokens, doomed, before := []string{w.fetch("billing", one), w.fetch("billing", two)}, w.fetch("doomed", one), w.secret("billing")

	w.api.refuse(" ") // nothing more is stored, as if it were killed
	w.stop()
	w.api.inject(nil, nil)
	w.delete(w.credentialRef("doomed"))
	w.start()
	tokens = append(tokens, w.fetch("billing", one))
	w.expect(sdjwt.Revoked, doomed)
	w.expect(valid, tokens...)
	if w.secret("billing").ResourceVersion != before.ResourceVersion {
		t.Error("the restart changed the Secret")
	}

	w.patch(w.credentialRef("billing"), "spec: {state: Suspended}")
	w.expect(sdjwt.Suspended, tokens...)
	w.refused("while suspended", w.try("billing", one), 400, "credential_request_denied", "Suspended")
	w.patch(w.credentialRef("billing"), "spec: {state: Active}")
	w.expect(valid, tokens...)
	tokens = append(tokens, w.fetch("billing", two))
	w.expect(valid, tokens...)

	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.expect(sdjwt.Revoked, tokens...)
	w.refused("when revoked", w.try("billing", two), 400, "credential_request_denied", "Revoked")
}

func TestAWithdrawnGrantStopsPodsAndAWiderOneDoesNot(t *testing.T) {
	w := newClusterWorld(t, withPods)
	w.addKey(`holders: Pods, grants: [{namespaces: [$tenant], rule: "claims.team == 'shop'"}]`)
	w.offer("tenant/billing", "")
	p := w.addPod("tenant/one", "billing")
	tokens := []string{w.fetch("tenant/billing", p)}

	w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], rule: "claims.team in ['shop', 'bank']"}]}`)
	w.awaitKey("corp", v1alpha1.ReasonKeyActive)
	w.nudge(w.credentialRef("tenant/billing"))
	w.await("tenant/billing", v1alpha1.ReasonIssued)
	tokens = append(tokens, w.fetch("tenant/billing", p))
	w.expect(valid, tokens...)

	w.patch(w.keyRef("corp"), "spec: {grants: null}")
	w.expect(sdjwt.Suspended, tokens...)
	w.refused("without a grant", w.try("tenant/billing", p), 400, "credential_request_denied", "NotGranted")
	w.step(15 * time.Minute)
	w.expect(sdjwt.Revoked, tokens...)

	w.patch(w.keyRef("corp"), "spec: {grants: [{namespaces: [$tenant]}]}")
	w.await("tenant/billing", v1alpha1.ReasonIssued)
	w.expect(valid, w.fetch("tenant/billing", p))
	if w.settle(); w.await("tenant/billing", v1alpha1.ReasonIssued).Status.Revision != 2 {
		t.Errorf("the pods, whose tokens are revoked, see the revision %s", w.secret("tenant/billing").Data["revision"])
	}
}

func TestEachPodsTokenHasAFreshStoredIndexForFewWrites(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	first := w.addPod("first", "billing")
	w.api.refuse("statuslists")
	w.refused("while no list can be stored", w.try("billing", first), 503, "temporarily_unavailable", "status list")
	w.await("billing", v1alpha1.ReasonWriteFailed)
	w.api.inject(nil, nil)
	w.awaitServed("billing", first)
	w.await("billing", v1alpha1.ReasonIssued)

	w.api.drain()
	var tokens []string
	seen := map[string]bool{}
	for i := range 5 {
		p := w.addPod(fmt.Sprint("pod-", i), "billing")
		for range 20 {
			token := w.fetch("billing", p)
			tokens, seen[fmt.Sprint(entryOf(token))] = append(tokens, token), true
		}
	}
	writes := slices.DeleteFunc(w.api.drain(), func(write string) bool { return write == "POST " }) // a TokenReview stores nothing
	if len(seen) != 100 || len(writes) > 10 || slices.ContainsFunc(writes, func(write string) bool { return !strings.Contains(write, "statuslists") }) {
		t.Errorf("100 tokens have %d entries, and took the writes %q", len(seen), writes)
	}

	// An edit cuts the last block down, and a restart revokes what no block has.
	w.patch(w.credentialRef("billing"), "spec: {claims: {edited: true}}")
	w.await("billing", v1alpha1.ReasonIssued)
	tokens = append(tokens, w.fetch("billing", w.addPod("last", "billing")))
	w.start()
	w.until("the list is closed", func() bool { return w.lists()[0].Spec.Closed })
	w.expect(valid, tokens...)
	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.expect(sdjwt.Revoked, tokens...)
	for _, part := range strings.FieldsFunc(tokens[0], func(r rune) bool { return r == '.' || r == '~' })[1:] {
		if strings.Contains(w.logs.String(), part) {
			t.Error("a part of a token is in the log")
		}
	}
}

func TestAListWriteWhoseAnswerIsLostStopsPodsOnlyForAMoment(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.offer("search", "")
	p := w.addPod("one", "billing")
	token := w.fetch("billing", p)
	w.settle()

	w.api.loseOneAnswer("statuslists")
	w.patch(w.credentialRef("billing"), "spec: {state: Suspended}")
	w.expect(sdjwt.Suspended, token)
	w.awaitServed("search", p)
}

func TestABlockThatWasStoredUnheardSendsNoPodForANewToken(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.offer("search", "")
	p := w.addPod("one", "billing")
	w.fetch("search", p)
	w.settle()
	w.api.loseOneAnswer("statuslists")
	w.refused("when its block seems lost", w.try("billing", p), 503, "temporarily_unavailable", "status list")
	w.awaitServed("billing", p)
	if w.settle(); w.await("billing", v1alpha1.ReasonIssued).Status.Revision != 1 {
		t.Error("the revision has changed")
	}
}

func TestAFormerKeysListDoesNotCountForPods(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.create("IssuerKey", "next", "holders: Pods")
	w.offer("billing", "duration: 30d")
	w.fetch("billing", w.addPod("one", "billing"))
	w.patch(w.credentialRef("billing"), "spec: {issuerKeyRef: {name: next}}")
	w.delete(w.keyRef("corp"))
	w.settle()
	w.step(25 * time.Hour)
	w.settle()
	w.await("billing", v1alpha1.ReasonIssued)
}

func TestTheRevisionChangesWhenPodsShouldFetchAnew(t *testing.T) {
	w := newWorld(t, withPods)
	key := w.addKey("holders: Pods, rotation: {publishAhead: 0s}")
	w.offer("billing", "duration: 10m")
	p := w.addPod("one", "billing")
	revision := w.awaitRevised("")

	w.step(time.Hour)
	w.nudge(w.credentialRef("billing"))
	if w.await("billing", v1alpha1.ReasonIssued); string(w.secret("billing").Data["revision"]) != revision {
		t.Error("time alone changed the revision")
	}
	w.patch(w.credentialRef("billing"), "spec: {claims: {team: bank}}")
	revision = w.awaitRevised(revision)
	if team := claimsOf(w.fetch("billing", p))["team"]; team != "bank" {
		t.Errorf("the new revision has the team %v", team)
	}
	w.annotate(w.credentialRef("billing"), v1alpha1.AnnotationRenew, "1")
	revision = w.awaitRevised(revision)

	old := w.fetch("billing", p)
	w.annotate(key, v1alpha1.AnnotationRotate, "1")
	w.activeAfter(kidOf(old))
	w.awaitRevised(revision)
	renewed := w.fetch("billing", p)
	if w.expect(valid, old, renewed); kidOf(old) == kidOf(renewed) {
		t.Error("the new revision has the old key")
	}

	w.patch(w.secretRef("billing"), "stringData: {issuer.url: 'https://other.example'}")
	w.until("the Secret is repaired", func() bool { return strings.HasPrefix(string(w.secret("billing").Data["issuer.url"]), w.issuance) })
}

func TestRevocationWithNoStatusListSaysUntilWhenPodsTokensPass(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods, statusList: {enabled: false}")
	w.offer("billing", "duration: 1h")
	p := w.addPod("one", "billing")
	w.step(3 * time.Hour)
	token, until := w.fetch("billing", p), w.now().Add(time.Hour).UTC().Format(time.RFC3339)
	w.patch(w.credentialRef("billing"), "spec: {duration: 10m}")
	w.await("billing", v1alpha1.ReasonIssued)

	w.patch(w.credentialRef("billing"), "spec: {state: Revoked}")
	w.await("billing", v1alpha1.ReasonRevoked, "no status entry", until)
	w.refused("when revoked", w.try("billing", p), 400, "credential_request_denied", "Revoked")
	w.step(55 * time.Minute)
	w.start()
	w.nudge(w.credentialRef("billing"))
	w.await("billing", v1alpha1.ReasonRevoked, "no status entry", until)
	w.expect(valid, token)
}

func TestADeletionWithNoStatusListSaysUntilWhenPodsTokensPass(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods, statusList: {enabled: false}")
	w.offer("billing", "duration: 1h")
	w.patch(w.credentialRef("billing"), "metadata: {finalizers: [example.com/keep]}")
	w.step(3 * time.Hour)
	w.delete(w.credentialRef("billing"))
	w.await("billing", v1alpha1.ReasonRevoked, "no status entry", w.now().Add(time.Hour).UTC().Format(time.RFC3339))
}

func TestPodsWaitOutAKeyStoreThatHangs(t *testing.T) {
	var vault teststore.Server
	w := newWorld(t, withPods, func(w *world) {
		vault = teststore.StartVault(t)
		w.options.KeyStores.Stores = must(keystore.Parse([]byte(teststore.Entry("store", w.home, vault))))
		w.options.KeyStores.Interval = 300 * time.Millisecond
	})
	name := w.remoteName("store", "corp")
	vault.Create(name, sdjwt.ES256)
	w.addKey("holders: Pods, keyStore: store")
	w.offer("billing", "")
	p := w.addPod("one", "billing")
	before := w.fetch("billing", p)

	resume := vault.Hang()
	w.refused("while the store hangs", w.try("billing", p), 503, "temporarily_unavailable", "IssuerNotReady")
	w.await("billing", v1alpha1.ReasonIssuerNotReady)
	resume()
	w.awaitServed("billing", p)
	w.await("billing", v1alpha1.ReasonIssued)
	w.expect(valid, before, w.fetch("billing", p))
}
