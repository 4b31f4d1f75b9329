package operations

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/programs"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// newest uses every field that the last release lacks.
const newest = `---
{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: corp}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: pods}, spec: {holders: Pods}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: remote}, spec: {keyStore: vault}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: IssuerKey, metadata: {name: plain}, spec: {format: jwt}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: billing},
 spec: {issuerKeyRef: {name: corp}, type: "https://example.com/workload", claims: {team: shop},
  services: [{url: "https://payments.default.svc", port: 9001, disclose: [team]}]}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: orders},
 spec: {issuerKeyRef: {name: pods}, type: "https://example.com/workload", serviceAccountName: orders, holder: {binding: Pod},
  services: [{url: "https://payments.default.svc", port: 9001}]}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: SDCredential, metadata: {name: plain},
 spec: {issuerKeyRef: {name: plain}, serviceAccountName: plain, claims: {aud: vault}, holder: {binding: None}}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: payments},
 spec: {issuers: [{issuerKeyRef: {name: corp}}], audience: "https://payments.example", headers: {X-Team: team},
  secretName: payments-policy, serviceNames: [payments], maxStaleness: 10m, logClaims: [team], trialRule: "claims.team == 'books'"}}
---
{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: books},
 spec: {issuers: [{issuerKeyRef: {name: corp}}], audience: "https://payments.example", rule: "claims.team == 'books'", trialRule: "true"}}
`

// trialPolicy is refused by the CRDs of every release.
const trialPolicy = `---
{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: trial}, spec: {issuers: [{issuerKeyRef: {name: corp}}], audience: a, trialRule: "true"}}`

// A rollback has one install at a time, with its CRDs, as after helm rollback.
type rollback struct {
	*upgrade
	controller *process
	looks      int
}

func TestRollBackToEachReleaseAndForwardAgain(t *testing.T) {
	t.Parallel()
	for _, release := range programs.Releases {
		t.Run(string(release), func(t *testing.T) {
			released := release.Program(t, "sdjwt-operator")
			r := &rollback{upgrade: &upgrade{site: newSite(t, testcluster.Root()), tokens: map[string]heldToken{}}}
			issuance := testserver.FreeAddress(t)
			flags := []string{"--leader-election-namespace=default", "--key-stores", r.keyStores(), "--issuance-listen", issuance, "--issuance-url", "https://" + issuance}
			forward := func() { r.install(testcluster.Root(), current(t), append(flags, "--services-ca=default/services")) }
			forward()
			r.mend()
			r.endSomeTokens()
			before := r.lasting()
			for name, value := range before {
				if value == "" {
					t.Fatalf("%s is missing", name)
				}
			}

			kept := maps.Clone(before)
			if release == programs.Releases[0] { // it takes the services for damage, and issues anew without them
				r.install(release.Source(t), released, nil)
				maps.DeleteFunc(kept, func(name, _ string) bool { return strings.HasPrefix(name, "billing/") })
			} else {
				r.install(release.Source(t), released, flags)
				r.renew("default", "billing")
			}
			r.setState("later", v1alpha1.StateRevoked, sdjwt.Revoked)
			r.look("issuerkeys", "sdcredentials", "presentationpolicies")
			r.holds(kept)

			// An edit would confirm that the services and their certificate are unwanted, so none is made.
			forward()
			r.look("issuerkeys")
			if release != programs.Releases[0] { // which has dropped secretName too
				r.kubectl.Run(t, "wait", "presentationpolicy/payments", "--for=jsonpath={.status.tokenHash}", "--timeout=90s")
			}
			r.setState("suspended", v1alpha1.StateActive, valid)
			r.holds(kept)
			r.mend()
			r.holds(before)
		})
	}
}

func (r *rollback) install(source, program string, flags []string) {
	if r.controller != nil {
		must(r, errors.Join(r.controller.Stop(), r.verifiers[0].Stop()))
	}
	r.kubectl.Run(r, "apply", "--server-side", "--force-conflicts", "-f", filepath.Join(source, "config", "crd", "bases"))
	testcluster.Eventually(r, func() error { // the API server takes a CRD up a moment later
		_, err := r.kubectl.Input(trialPolicy).Try("create", "--dry-run=server", "-f-")
		if (err == nil) != (source == testcluster.Root()) {
			return fmt.Errorf("under the CRDs of %s a trialRule gives: %w", source, err)
		}
		return nil
	})
	r.controller, r.verifiers = r.run(program, "controller", flags...), []*process{r.run(program, "verifier")}
}

// mend applies the manifests, which is all that it may take for each object to be ready.
func (r *rollback) mend() {
	r.apply("default", newest)
	r.await("issuerkeys", "sdcredentials", "presentationpolicies")
	testcluster.Eventually(r, func() error {
		_, err := r.kubectl.Input(newest).Try("wait", "--for=condition=Ready", "--timeout=0", "-f-")
		return err
	})
}

func (r *rollback) endSomeTokens() {
	r.hold("default", "billing")
	r.tokens["billing, leaked"] = heldToken{r.tokens["billing"].secret, sdjwt.Revoked}
	r.replace("default", "billing", func() {
		r.kubectl.Run(r, "annotate", "sdcredential/billing", v1alpha1.AnnotationRevokeEarlier+"=1")
	})
	delete(r.tokens, "billing, earlier")
	for _, name := range []string{"revoked", "suspended", "later"} {
		r.addCredential("default", name, "corp", "")
		r.hold("default", name)
	}
	r.setState("revoked", v1alpha1.StateRevoked, sdjwt.Revoked)
	r.setState("suspended", v1alpha1.StateSuspended, sdjwt.Suspended)
	r.awaitVerdicts()
}

// lasting returns what no rollback may change: the keys, and what running sidecars have mounted.
func (r *rollback) lasting() map[string]string {
	all := map[string]string{}
	var keys v1alpha1.IssuerKeyList
	must(r, r.Client.List(r.Context(), &keys))
	for _, key := range keys.Items {
		var ring struct {
			Keys []struct{ Public struct{ Kid string } }
		}
		must(r, yaml.Unmarshal(r.secret("default", key.Name+"-signing-key")["keyring.json"], &ring))
		all[key.Name] = ""
		for _, stored := range ring.Keys {
			all[key.Name] += stored.Public.Kid + " "
		}
	}
	for secret, entries := range map[string][]string{
		"billing": {"services.json", "services-ca.crt"}, "orders": {"services.json", "services-ca.crt", "ca.crt"},
		"payments-policy": {"bundle.token", "headers", "tls.crt", "tls.key"}, "plain": {"credential"},
	} {
		for _, entry := range entries {
			all[secret+"/"+entry] = string(r.secret("default", secret)[entry])
		}
	}
	return all
}

// look edits every object of some kinds, which also stores each without the fields that its CRD
// lacks, and waits for the controller's answers.
func (r *rollback) look(kinds ...string) {
	r.Helper()
	r.looks++
	edits := map[string]string{
		"issuerkeys": `{"maxDuration": "36%dd"}`, "sdcredentials": `{"secretTemplate": {"labels": {"look": "%d"}}}`, "presentationpolicies": `{"leeway": "3%ds"}`,
	}
	for _, kind := range kinds {
		for object := range strings.FieldsSeq(r.kubectl.Run(r, "get", kind, "-o=name")) {
			r.patch("default", object, `{"spec": `+fmt.Sprintf(edits[kind], r.looks)+`}`)
		}
	}
	r.await(kinds...)
}

func (r *rollback) await(kinds ...string) {
	r.Helper()
	testcluster.Eventually(r, func() (behind error) {
		const each = `jsonpath={range .items[*]}{.kind}/{.metadata.name} {.metadata.generation} {.status.conditions[?(@.type=="Ready")].observedGeneration}{"\n"}{end}`
		for line := range strings.Lines(r.kubectl.Run(r, "get", strings.Join(kinds, ","), "-o", each)) {
			if words := strings.Fields(line); len(words) < 3 || words[1] != words[2] {
				behind = errors.Join(behind, fmt.Errorf("the controller has not looked at %s", line))
			}
		}
		return behind
	})
}

// holds checks every token's verdict, that a trial rule has let nobody in, and a part of [rollback.lasting].
func (r *rollback) holds(want map[string]string) {
	r.Helper()
	r.awaitVerdicts()
	must(r, r.verifiers[0].gives(r, "default/books", r.tokens["billing"].secret, sdjwt.RuleFailed)())
	now := r.lasting()
	maps.DeleteFunc(now, func(name, _ string) bool { return want[name] == "" })
	if diff := cmp.Diff(want, now); diff != "" {
		r.Fatalf("(-before +now):\n%s", diff)
	}
}

// specFields returns the paths of the spec fields in a checkout's CRDs, each with its parent's.
func specFields(t *testing.T, source string) map[string]string {
	fields := map[string]string{}
	var walk func(path string, schema apiextensionsv1.JSONSchemaProps)
	walk = func(path string, schema apiextensionsv1.JSONSchemaProps) {
		if schema.Items != nil {
			walk(path, *schema.Items.Schema)
		}
		if schema.XPreserveUnknownFields != nil { // nothing in there is dropped
			return
		}
		for name, member := range schema.Properties {
			fields[path+"."+name] = path
			walk(path+"."+name, member)
		}
	}
	for _, kind := range []string{"issuerkeys", "sdcredentials", "presentationpolicies"} {
		var crd apiextensionsv1.CustomResourceDefinition
		must(t, yaml.Unmarshal([]byte(readFile(t, source, "config", "crd", "bases", "sdjwt.dev_"+kind+".yaml")), &crd))
		fields[kind] = ""
		walk(kind, crd.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties["spec"])
	}
	return fields
}

func TestTheManualNamesEachFieldThatARollbackDrops(t *testing.T) {
	_, section, _ := strings.Cut(readFile(t, testcluster.Root(), "docs", "operations.md"), "\n## Roll back\n")
	section, _, _ = strings.Cut(section, "\n## ")
	today := specFields(t, testcluster.Root())
	for i, release := range programs.Releases {
		then := specFields(t, release.Source(t))
		for _, path := range slices.Sorted(maps.Keys(today)) {
			_, kept := then[path]
			if _, parentKept := then[today[path]]; kept || !parentKept {
				continue
			}
			name := strings.TrimPrefix(path, today[path]+".")
			if !strings.Contains(section, "`"+name+"`") {
				t.Errorf("%s drops %s, and the manual does not say so", release, path)
			}
			if i == len(programs.Releases)-1 && !strings.Contains(newest, " "+name+": ") {
				t.Errorf("the test of a rollback does not use %s", path)
			}
		}
	}
}
