package operations

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An upgrade follows tokens from a release to this one.
type upgrade struct {
	*site
	verifiers []*process
	tokens    map[string]heldToken
}

// A heldToken is a copy of a credential's Secret, with the verdict that it should get.
type heldToken struct {
	secret map[string][]byte
	want   sdjwt.Reason
}

func TestUpgradeFromEachRelease(t *testing.T) {
	t.Parallel()
	for _, release := range programs.Releases {
		t.Run(string(release), func(t *testing.T) { upgradeFrom(t, release) })
	}
}

func upgradeFrom(t *testing.T, release programs.Release) {
	released := release.Program(t, "sdjwt-operator")
	u := &upgrade{site: newSite(t, release.Source(t)), tokens: map[string]heldToken{}}
	controller := u.run(released, "controller")
	u.verifiers = []*process{u.run(released, "verifier")}
	u.store()
	u.awaitVerdicts()
	before := u.signed()

	// As in a rolling upgrade, the old verifier goes on beside the new one.
	must(t, controller.Stop())
	u.kubectl.Run(t, "apply", "--server-side", "--force-conflicts", "-k", filepath.Join(testcluster.Root(), "config", "crd"))
	u.verifiers = append(u.verifiers, u.run(current(t), "verifier"))
	u.awaitVerdicts()
	controller = u.run(current(t), "controller")
	u.awaitAnotherLook()
	u.awaitVerdicts()
	if diff := cmp.Diff(before, u.signed()); diff != "" {
		t.Fatalf("the upgrade signed something again (-before +after):\n%s", diff)
	}
	if serves("http://"+controller.metrics+"/metrics", "\nsdjwt_credentials_issued_total{")() == nil {
		t.Fatal("the new controller has issued a credential")
	}

	u.carryOn()
}

// store leaves keys and credentials in each state that an upgrade may find.
func (u *upgrade) store() {
	u.kubectl.Run(u, "create", "namespace", "shop")
	u.applySamples("default")
	u.patch("default", "issuerkey/corp", `{"spec": {"rotation": {"publishAhead": "1h"},
		"grants": [{"namespaces": ["shop"], "rule": "claims.team == 'shop'"}]}}`)
	u.apply("shop", `---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: tenant},
 spec: {issuerKeyRef: {name: corp, namespace: default}, type: "https://example.com/workload", claims: {team: shop}}}`)
	u.hold("shop", "tenant")
	u.hold("default", "billing")
	u.addCredential("default", "batch", "corp", "batchSize: 3")
	u.hold("default", "batch")
	for _, name := range []string{"renewed", "suspended", "revoked", "deleted"} {
		u.addCredential("default", name, "corp", "")
		u.hold("default", name)
	}
	u.renew("shop", "tenant")
	u.renew("default", "renewed")
	u.setState("suspended", v1alpha1.StateSuspended, sdjwt.Suspended)
	u.setState("revoked", v1alpha1.StateRevoked, sdjwt.Revoked)
	u.kubectl.Run(u, "delete", "sdcredential/deleted")
	u.expect("deleted", sdjwt.Revoked)

	u.kubectl.Run(u, "annotate", "issuerkey/corp", v1alpha1.AnnotationRotate+"=1")
	u.kubectl.Run(u, "wait", "issuerkey/corp", "--for=jsonpath={.status.jwks.keys[1].kid}", "--timeout=90s")
}

// carryOn has the new controller change what the old one stored. Both verifiers must follow.
func (u *upgrade) carryOn() {
	u.setState("suspended", v1alpha1.StateActive, valid)
	u.setState("renewed", v1alpha1.StateRevoked, sdjwt.Revoked)
	u.expect("renewed, earlier", sdjwt.Revoked)
	u.addCredential("default", "new", "corp", "")
	u.hold("default", "new")
	u.awaitVerdicts()

	ids := u.kubectl.With("get", "issuerkey/corp", "-o")
	published, former := ids.Run(u, "jsonpath={.status.jwks.keys[*].kid}"), ids.Run(u, "jsonpath={.status.activeKeyID}")
	u.patch("default", "issuerkey/corp", `{"spec": {"rotation": {"publishAhead": "1s"}}}`)
	u.replace("default", "billing", func() {})
	u.awaitVerdicts()
	if active := ids.Run(u, "jsonpath={.status.activeKeyID}"); active == former || !strings.Contains(published, active) {
		u.Errorf("%s signs, but the rotation was from %s to the other one of %s", active, former, published)
	}

	u.patch("default", "issuerkey/corp", `{"spec": {"grantGrace": "0s", "grants": null}}`)
	u.expect("tenant", sdjwt.Revoked)
	u.expect("tenant, earlier", sdjwt.Revoked)
	u.awaitVerdicts()
}

func (u *upgrade) hold(namespace, name string) {
	u.tokens[name] = heldToken{u.secret(namespace, name), valid}
}

func (u *upgrade) expect(name string, want sdjwt.Reason) {
	u.tokens[name] = heldToken{u.tokens[name].secret, want}
}

func (u *upgrade) setState(name string, state v1alpha1.State, want sdjwt.Reason) {
	u.patch("default", "sdcredential/"+name, fmt.Sprintf(`{"spec": {"state": %q}}`, state))
	u.expect(name, want)
}

func (u *upgrade) renew(namespace, name string) {
	u.replace(namespace, name, func() {
		u.kubectl.Run(u, "annotate", "--namespace", namespace, "sdcredential/"+name, v1alpha1.AnnotationRenew+"=1")
	})
}

// replace waits for a credential's next token, and keeps the earlier one too.
func (u *upgrade) replace(namespace, name string, cause func()) {
	earlier := u.tokens[name]
	u.tokens[name+", earlier"] = earlier
	cause()
	testcluster.Eventually(u, func() error {
		if u.hold(namespace, name); string(u.tokens[name].secret["credential"]) == string(earlier.secret["credential"]) {
			return fmt.Errorf("%s has no new token", name)
		}
		return nil
	})
}

// awaitVerdicts waits for one round in which every verifier is right about every token.
func (u *upgrade) awaitVerdicts() {
	u.Helper()
	testcluster.Eventually(u, func() (wrong error) {
		for name, token := range u.tokens {
			for i, verifier := range u.verifiers {
				if err := verifier.gives(u, "default/payments", token.secret, token.want)(); err != nil {
					wrong = errors.Join(wrong, fmt.Errorf("%s, at verifier %d of %d: %w", name, i+1, len(u.verifiers), err))
				}
			}
		}
		return wrong
	})
}

// awaitAnotherLook makes an edit that changes nothing signed, and waits for each object's answer.
func (u *upgrade) awaitAnotherLook() {
	u.patch("default", "issuerkey/corp", `{"spec": {"maxDuration": "366d"}}`)
	for _, c := range u.credentials() {
		u.patch(c.Namespace, "sdcredential/"+c.Name, `{"spec": {"secretTemplate": {"labels": {"upgraded": "yes"}}}}`)
	}
	testcluster.Eventually(u, func() error {
		var key v1alpha1.IssuerKey
		must(u, u.Client.Get(u.Context(), client.ObjectKey{Namespace: "default", Name: "corp"}, &key))
		if ready := meta.FindStatusCondition(key.Status.Conditions, v1alpha1.ConditionReady); ready.ObservedGeneration != key.Generation || ready.Reason != v1alpha1.ReasonKeyActive {
			return fmt.Errorf("the key has %+v", ready)
		}
		for _, c := range u.credentials() {
			if c.Status.ObservedGeneration != c.Generation {
				return fmt.Errorf("the controller has not looked at %s", c.Name)
			}
		}
		return nil
	})
}

func (u *upgrade) credentials() []v1alpha1.SDCredential {
	var list v1alpha1.SDCredentialList
	must(u, u.Client.List(u.Context(), &list))
	return list.Items
}

// signed returns all that a signature, or a new key, would change. Lists must only stay in
// place: any restart closes the open list, and signs it with its unused entries withdrawn.
func (u *upgrade) signed() map[string]string {
	all := map[string]string{
		"keys":  u.kubectl.Run(u, "get", "issuerkey/corp", "-o", "jsonpath={.status.issuer} {.status.activeKeyID} {.status.jwks} {.status.nextRotation}"),
		"lists": u.kubectl.Run(u, "get", "statuslists", "-o", "jsonpath={.items[*].spec.uri}"),
	}
	for _, c := range u.credentials() {
		all[c.Name] = fmt.Sprint(c.Status.Revision, " ", meta.FindStatusCondition(c.Status.Conditions, v1alpha1.ConditionReady).Reason)
		for entry, content := range u.secret(c.Namespace, c.Name) {
			all[c.Name+"/"+entry] = string(content)
		}
	}
	return all
}
