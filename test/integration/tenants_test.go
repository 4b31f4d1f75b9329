package integration

import (
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/receipt"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestGrantsDecideWhoMayHaveWhat(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("")
	w.issue("at-home", "")
	w.addCredential("tenant/billing", "claims: {team: $tenant}")
	w.await("tenant/billing", v1alpha1.ReasonNotGranted, "no grant serves")

	w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], types: ['`+workload+`'], rule: "claims.team == object.metadata.namespace && 'team' in hidden"}]}`)
	token := w.awaitRevision("tenant/billing", 1)
	w.addSecret("tenant/source", v1alpha1.UseClaims, map[string]string{"team": "bank"})
	for name, c := range map[string]struct{ spec, mention string }{
		"claim": {"claims: {team: bank}", "grants[0]: the rule is false"},
		"from":  {"claims: {}, claimsFrom: [{claim: team, secretKeyRef: {name: source, key: team}}]", "the rule is false"},
		"plain": {"claims: {team: $tenant}, plain: [team]", "the rule is false"},
		"alias": {"claims: {team: $tenant, aka_vcts: [admin]}", "type"},
	} {
		w.addCredential("tenant/"+name, c.spec)
		if w.await("tenant/"+name, v1alpha1.ReasonNotGranted, c.mention); w.read(w.secretRef("tenant/"+name)) == nil {
			t.Errorf("%s has a Secret", name)
		}
	}
	w.patch(w.credentialRef("tenant/billing"), "spec: {type: admin}")
	w.await("tenant/billing", v1alpha1.ReasonNotGranted, "type")
	w.expect(valid, token)

	w.patch(w.keyRef("corp"), "spec: {grants: [{namespaces: [$home], types: [other]}]}")
	w.await("at-home", v1alpha1.ReasonNotGranted, "type")
}

func TestWithdrawingAGrantRevokesWhatItAllowed(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("grantGrace: 0s, grants: [{namespaces: [$tenant]}]")
	home := w.issue("billing", "")
	admin := w.issue("tenant/fixed", "claims: {role: admin}")
	w.patch(w.credentialRef("tenant/fixed"), "spec: {claims: {role: user}}")
	user := w.awaitRevision("tenant/fixed", 2)
	dodged := w.issue("tenant/broken", "claims: {role: admin}")
	w.patch(w.credentialRef("tenant/broken"), "spec: {disclosable: [typo]}")
	fled := w.issue("tenant/fled", "claims: {role: admin}")
	w.create("IssuerKey", "tenant/own", "")
	w.patch(w.credentialRef("tenant/fled"), "spec: {issuerKeyRef: {name: own, namespace: null}}")
	w.awaitRevision("tenant/fled", 2)
	w.start()

	w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], rule: "claims.role !="}]}`)
	w.awaitKey("corp", v1alpha1.ReasonInvalidSpec, "spec.grants[0].rule")
	w.awaitCondition("tenant/fixed", v1alpha1.ConditionRenewable, v1alpha1.ReasonIssuerNotReady)
	w.expect(valid, admin, dodged, fled, user)

	w.patch(w.keyRef("corp"), `spec: {grants: [{namespaces: [$tenant], rule: "claims.role != 'admin'"}]}`)
	w.expect(sdjwt.Revoked, admin, dodged, fled)
	w.stays("tenant/fixed", 2, user)
	w.expect(valid, user)

	w.patch(w.keyRef("corp"), "spec: {grants: null}")
	w.await("tenant/fixed", v1alpha1.ReasonNotGranted)
	w.expect(sdjwt.Revoked, user)
	w.patch(w.keyRef("corp"), "spec: {grants: [{namespaces: [$tenant]}]}")
	w.expect(valid, home, w.awaitRevision("tenant/fixed", 3))
	w.expect(sdjwt.Revoked, user)
}

func TestAGrantFollowsANamespacesLabels(t *testing.T) {
	w := newClusterWorld(t)
	w.addKey("grants: [{namespaceSelector: {matchLabels: {trusted-by: $home}}}]")
	w.addCredential("tenant/billing", "")
	w.await("tenant/billing", v1alpha1.ReasonNotGranted)
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: w.tenant}}
	w.patch(namespace, "metadata: {labels: {trusted-by: $home}}")
	token := w.awaitRevision("tenant/billing", 1)
	w.patch(namespace, "metadata: {labels: {trusted-by: null}}")
	w.expect(sdjwt.Suspended, token)
	w.patch(namespace, "metadata: {labels: {trusted-by: $home}}")
	w.expect(valid, token)
	w.stays("tenant/billing", 1, token)

	w.options.Namespaces = []string{w.home}
	w.start()
	w.awaitKey("corp", v1alpha1.ReasonInvalidSpec, "list namespaces instead")
}

func TestAnothersTokenInATenantsSecretGivesItNoPower(t *testing.T) {
	for _, forged := range []bool{false, true} {
		t.Run(map[bool]string{false: "copied receipt", true: "receipt by its own key"}[forged], func(t *testing.T) {
			w := newClusterWorld(t)
			w.addKey("grants: [{namespaces: [$tenant]}]")
			victim := w.issue("billing", "")
			w.issue("tenant/billing", "")
			w.stop()

			loot, own := w.secret("billing"), w.secret("tenant/billing")
			own.Data, own.Annotations = loot.Data, loot.Annotations
			if forged {
				key := must(sdjwt.GenerateKey(sdjwt.ES256))
				w.addSecret("own-key", v1alpha1.UseSigningKey, map[string]string{"tls.key": string(must(key.JWK()))})
				w.create("IssuerKey", "own", "import: {secretName: own-key}")
				note := must(receipt.Peek(loot.Annotations[receipt.Annotation]))
				note.Owner, note.UID, note.IssuerKey, note.KeyID = w.tenant+"/billing", own.OwnerReferences[0].UID, w.home+"/own", key.ID
				own.Annotations[receipt.Annotation] = must(note.Sign(key))
			}
			w.check(cluster.Client.Update(t.Context(), own))
			w.patch(w.credentialRef("tenant/billing"), "spec: {state: Suspended}")
			w.start()

			w.await("tenant/billing", v1alpha1.ReasonSuspended)
			w.patch(w.credentialRef("tenant/billing"), "spec: {state: Active}")
			replaced := w.awaitRevision("tenant/billing", 2)
			w.delete(w.credentialRef("tenant/billing"))
			w.expect(sdjwt.Revoked, replaced)
			w.stays("billing", 1, victim)
			w.expect(valid, victim)
		})
	}
}

func TestASpecCannotReachAKey(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.issue("billing", "")
	ring := w.secret("corp-signing-key")
	w.addCredential("read-key", "claimsFrom: [{claim: loot, secretKeyRef: {name: corp-signing-key, key: keyring.json}}]")
	w.addCredential("read-holder", "claimsFrom: [{claim: loot, secretKeyRef: {name: billing, key: holder.jwk}}]")
	w.addCredential("overwrite", "secretName: corp-signing-key")
	w.create("IssuerKey", "from-holder", "import: {secretName: billing, key: holder.jwk}")
	w.await("read-key", v1alpha1.ReasonSourceMissing, "another use")
	w.await("read-holder", v1alpha1.ReasonSourceMissing, "another use")
	w.await("overwrite", v1alpha1.ReasonSecretConflict)
	w.awaitKey("from-holder", v1alpha1.ReasonSourceMissing)
	if w.secret("corp-signing-key").ResourceVersion != ring.ResourceVersion {
		t.Error("the key's Secret was written")
	}
}

func TestANamespaceAtItsCapStopsOnlyItself(t *testing.T) {
	w := newClusterWorld(t, func(w *world) { w.options.NamespaceCap = 5 })
	w.addKey("grants: [{namespaces: [$tenant]}]")
	w.issue("tenant/many", "batchSize: 4, duration: 30s")
	w.issue("tenant/fifth", "")
	w.delete(w.credentialRef("tenant/many"))
	w.addCredential("tenant/sixth", "")
	w.await("tenant/sixth", v1alpha1.ReasonQuotaExceeded, "cap of 5")
	w.issue("billing", "batchSize: 5")

	w.step(29 * time.Second)
	w.nudge(w.credentialRef("tenant/sixth"))
	w.await("tenant/sixth", v1alpha1.ReasonQuotaExceeded)
	w.step(time.Minute)
	w.awaitRevision("tenant/sixth", 1)
}

func TestASecretThatIsNotOursIsNeverTouched(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	for name, use := range map[string]string{"bare": "", "labelled": v1alpha1.UseCredential} {
		w.addSecret(name, use, map[string]string{"password": "theirs"})
		theirs := w.secret(name)
		w.addCredential(name, "")
		if w.await(name, v1alpha1.ReasonSecretConflict, "left alone"); w.secret(name).ResourceVersion != theirs.ResourceVersion {
			t.Errorf("%s was written", name)
		}
		w.delete(theirs)
		w.expect(valid, w.awaitRevision(name, 1))
	}
}

func TestOfTwoObjectsThatNameOneSecretTheFirstKeepsIt(t *testing.T) {
	w := newWorld(t)
	w.addCredential("a", "secretName: shared")
	w.addCredential("b", "secretName: shared")
	w.addKey("")
	token := w.awaitRevision("a", 1)
	if c := w.await("b", v1alpha1.ReasonSecretConflict, "SDCredential a"); strings.Contains(c.Status.Conditions[0].Message, "delete") {
		t.Errorf("it advises deleting a Secret that is in use: %s", c.Status.Conditions[0].Message)
	}
	w.nudge(w.credentialRef("b"))
	w.await("b", v1alpha1.ReasonSecretConflict, "belongs to SDCredential a")
	w.start()
	w.stays("a", 1, token)
	w.delete(w.credentialRef("a"), w.secretRef("shared"))
	w.expect(valid, w.awaitRevision("b", 1))
}

func TestAReceiptSpeaksOnlyForItsOwnNamespace(t *testing.T) {
	w := newClusterWorld(t, func(w *world) { w.options.NamespaceCap = 5 })
	w.addKey("grants: [{namespaces: [$tenant]}]")
	key := must(sdjwt.GenerateKey(sdjwt.ES256))
	w.addSecret("tenant/own-key", v1alpha1.UseSigningKey, map[string]string{"tls.key": string(must(key.JWK()))})
	w.create("IssuerKey", "tenant/own", "import: {secretName: own-key}")
	w.create("SDCredential", "tenant/bait", "issuerKeyRef: {name: own}, type: t")
	w.awaitRevision("tenant/bait", 1)

	forge := func(change func(*receipt.Receipt)) {
		note := must(receipt.Peek(w.secret("tenant/bait").Annotations[receipt.Annotation]))
		note.Data = "forged"
		change(note)
		w.annotate(w.secretRef("tenant/bait"), receipt.Annotation, must(note.Sign(key)))
	}
	forge(func(note *receipt.Receipt) {
		note.Owner, note.Entry().Indices = w.home+"/billing", []int{1, 2, 3, 4, 5, 6}
	})
	w.awaitRevision("tenant/bait", 2)
	w.issue("billing", "")
	forge(func(note *receipt.Receipt) { note.Entry().List = "no/name" })
	w.awaitRevision("tenant/bait", 3)
}

func TestAKeyInAnUnwatchedNamespaceIsNoRefuge(t *testing.T) {
	w := newWorld(t)
	w.addKey("grants: [{namespaces: [$tenant]}]")
	token := w.issue("tenant/billing", "")
	w.patch(w.credentialRef("tenant/billing"), "spec: {issuerKeyRef: {namespace: unwatched}}")
	w.await("tenant/billing", v1alpha1.ReasonIssuerNotReady, "not watched")
	w.patch(w.keyRef("corp"), "spec: {grants: null}")
	w.expect(sdjwt.Suspended, token)
}

func TestTokensThatWereNeverStoredDoNotCountAgainstTheCap(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.NamespaceCap = 5 })
	w.addKey("")
	w.issue("frozen", "batchSize: 2")
	w.patch(w.secretRef("frozen"), "immutable: true")
	w.annotate(w.credentialRef("frozen"), v1alpha1.AnnotationRenew, "1")
	w.until("four attempts have failed", func() bool { return strings.Count(w.logs.String(), "is immutable") >= 4 })
	w.awaitCondition("frozen", v1alpha1.ConditionRenewable, v1alpha1.ReasonWriteFailed, "immutable")
	w.issue("billing", "")
}
