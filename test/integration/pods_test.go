package integration

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/keystore"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/podtest"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/teststore"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAPodsCredentialSaysWhatTheSpecAndTheAPIServerDo(t *testing.T) {
	w := newPodWorld(t)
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
	w := newPodWorld(t)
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
	w := newPodWorld(t)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	w.offer("doomed", "")
	one, two := w.addPod("one", "billing"), w.addPod("two", "billing")
	tokens, doomed, before := []string{w.fetch("billing", one), w.fetch("billing", two)}, w.fetch("doomed", one), w.secret("billing")

	w.api.refuse(" ") // nothing more is stored, as if it were killed
	w.stop()
	w.api.inject(nil, nil)
	w.delete(w.credentialRef("doomed"))
	w.restart()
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
	w := newPodWorld(t)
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
}

func TestEachPodsTokenHasAFreshStoredIndexForFewWrites(t *testing.T) {
	w := newPodWorld(t)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	first := w.addPod("first", "billing")
	w.api.refuse("statuslists")
	w.refused("while no list can be stored", w.try("billing", first), 503, "temporarily_unavailable", "status list")
	w.await("billing", v1alpha1.ReasonWriteFailed)
	w.api.inject(nil, nil)
	w.until("the list is stored", func() bool { w.step(2 * time.Second); return w.try("billing", first).Error == "" })
	w.await("billing", v1alpha1.ReasonIssued)

	w.api.drain()
	seen := map[string]bool{}
	for i := range 5 {
		p := w.addPod(fmt.Sprint("pod-", i), "billing")
		for range 20 {
			seen[fmt.Sprint(entryOf(w.fetch("billing", p)))] = true
		}
	}
	writes := slices.DeleteFunc(w.api.drain(), func(write string) bool { return write == "POST " }) // a TokenReview stores nothing
	if len(seen) != 100 || len(writes) > 10 || slices.ContainsFunc(writes, func(write string) bool { return !strings.Contains(write, "statuslists") }) {
		t.Errorf("100 tokens have %d entries, and took the writes %q", len(seen), writes)
	}
}

func TestTheRevisionChangesWhenPodsShouldFetchAnew(t *testing.T) {
	w := newPodWorld(t)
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
	w := newPodWorld(t)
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
	w.restart()
	w.nudge(w.credentialRef("billing"))
	w.await("billing", v1alpha1.ReasonRevoked, "no status entry", until)
	w.expect(valid, token)
}

func TestPodsWaitOutAKeyStoreThatHangs(t *testing.T) {
	var vault teststore.Server
	w := newPodWorld(t, func(w *world) {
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
	w.until("a pod is served again", func() bool { w.step(2 * time.Second); return w.try("billing", p).Error == "" })
	w.await("billing", v1alpha1.ReasonIssued)
	w.expect(valid, before, w.fetch("billing", p))
}

func TestWithNoEndpointTheConditionNamesTheValue(t *testing.T) {
	w := newWorld(t)
	w.addKey("holders: Pods")
	w.addCredential("billing", forPods)
	w.await("billing", v1alpha1.ReasonNoEndpoint, "issuance.enabled")
}

func TestAControllerThatMayNotCheckPodsIsNotReadyForThem(t *testing.T) {
	w := newPodWorld(t, func(w *world) {
		w.user, w.options.Namespaces = w.home, []string{w.home}
		w.check(cluster.Client.Create(w.Context(), &rbacv1.RoleBinding{
			ObjectMeta: w.meta("controller"), RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: "cluster-admin"},
			Subjects: []rbacv1.Subject{{Kind: "User", Name: w.user}},
		}))
	})
	w.addKey("holders: Pods")
	w.addCredential("billing", forPods)
	w.await("billing", v1alpha1.ReasonNoEndpoint, "may not create tokenreviews", "issuance.enabled")

	w.check(cluster.Client.Create(w.Context(), &rbacv1.ClusterRoleBinding{
		ObjectMeta: w.meta(w.user), RoleRef: rbacv1.RoleRef{Kind: "ClusterRole", Name: "system:auth-delegator"},
		Subjects: []rbacv1.Subject{{Kind: "User", Name: w.user}},
	}))
	w.until("it is ready", func() bool {
		w.step(time.Minute)
		c := w.credentialRef("billing")
		return w.read(c) == nil && hasCondition(c, c.Status.Conditions, v1alpha1.ConditionReady, v1alpha1.ReasonIssued) == nil
	})
}

func TestTheEndpointsCertificateRenewsUnderThePodsTrust(t *testing.T) {
	w := newPodWorld(t)
	w.addKey("holders: Pods")
	w.offer("billing", "")
	first := w.secret("billing").Data["ca.crt"]
	leaf := func() string {
		w.client.CloseIdleConnections()
		response, err := w.client.Get(w.issuance + "/.well-known/oauth-authorization-server")
		w.check(err)
		defer response.Body.Close()
		return response.TLS.PeerCertificates[0].SerialNumber.String()
	}
	before := leaf()
	w.step(70 * 24 * time.Hour)
	w.until("the certificate is renewed", func() bool { return leaf() != before })

	before = leaf()
	w.delete(&corev1.Secret{ObjectMeta: w.meta("sdjwt-operator-issuance-ca")})
	w.until("a new CA is published", func() bool { return !bytes.Equal(w.secret("billing").Data["ca.crt"], first) })
	if leaf() != before {
		t.Fatal("the new CA's certificate is served before pods can know that CA")
	}
	w.trust(w.secret("billing").Data["ca.crt"])
	w.step(2 * time.Minute)
	w.until("its certificate is served", func() bool { return leaf() != before })
	w.until("the old CA is dropped", func() bool { return !bytes.Contains(w.secret("billing").Data["ca.crt"], first) })
}

func TestTheEndpointServesAGivenCertificate(t *testing.T) {
	dir, authority := t.TempDir(), testserver.NewAuthority(t, nil)
	w := newPodWorld(t, func(w *world) { w.options.Issuance.TLSDir = dir })
	w.addKey("holders: Pods")
	w.addCredential("early", forPods)
	w.await("early", v1alpha1.ReasonNoEndpoint, "tls.crt")
	authority.WriteLoopback(t, dir)
	if w.await("early", v1alpha1.ReasonIssued); !bytes.Equal(w.secret("early").Data["ca.crt"], authority.PEM()) {
		t.Fatal("the Secret has another CA than the folder")
	}
	w.trust(authority.PEM())
	w.fetch("early", w.addPod("one", "billing"))
}
