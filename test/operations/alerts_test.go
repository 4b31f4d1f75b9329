package operations

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/markdown"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

type rule struct {
	Alert, Expr string
	Annotations map[string]string
}

func alertRules(t testing.TB) []rule {
	var file struct{ Groups []struct{ Rules []rule } }
	must(t, yaml.Unmarshal([]byte(readFile(t, chartFile("alerts.yaml"))), &file))
	return file.Groups[0].Rules
}

// An alertCase gives samples on both sides of a threshold, one a minute, in promtool's notation.
type alertCase struct {
	alert, series string
	quiet, firing string
	// minute is when the alert starts to fire. A minute earlier it must not.
	minute int
}

var alertCases = []alertCase{
	{"SDJWTControllerAbsent", `leader_election_master_status{name="sdjwt-operator-controller"}`, "1x30", "0x30", 10},
	{"SDJWTCredentialExpired", `sdjwt_credential_expiry_seconds`, "1x30", "0x30", 1},
	{"SDJWTRenewalsFailing", `sdjwt_credential_renewal_failures_total`, "3x60", "3x39 4x20", 45},
	{"SDJWTRenewalsFailing", `sdjwt_credential_renewal_failures_total`, "_x60", "_x40 1x20", 45}, // the first failure makes the series
	{"SDJWTServiceCertificateExpiring", `sdjwt_service_certificate_expiry_seconds`, "86400x30", "86399x30", 5},
	{"SDJWTIssuerKeyNotReady", `sdjwt_issuer_key_ready`, "1x30", "0x30", 5},
	{"SDJWTRotationBlocked", `sdjwt_issuer_key_rotatable`, "1x70", "0x70", 60},
	{"SDJWTIssuerKeyOld", `sdjwt_issuer_key_age_seconds`, "34560000x30", "34560000 34560001x30", 1},
	{"SDJWTStatusListStale", `sdjwt_status_list_age_seconds`, "10800x30", "10801x30", 5},
	{"SDJWTVerifierCannotDecide", `sdjwt_verdicts_total{reason="Unavailable"}`, "7x30", "0+1x30", 6},
	{"SDJWTVerifierCannotDecide", `sdjwt_verdicts_total{reason="StatusUnknown"}`, "7x30", "0+1x30", 6},
	{"SDJWTBundleStale", `sdjwt_bundle_age_seconds`, "30x30", "31x30", 2},
	{"SDJWTVerifierCutOff", `sdjwt_verifier_api_errors_total`, "0+1x5 5x30", "0+1x30", 11},
	{"SDJWTVerifierOverloaded", `sdjwt_requests_shed_total`, "7x30", "0+1x30", 6},
	{"SDJWTVerifierSlow", `sdjwt_verdict_duration_seconds_bucket{le="0.25"}`, "0+991x30", "0+989x30", 16},
	{"SDJWTNamespaceUnreadable", `sdjwt_namespace_readable`, "1x30", "0x30", 5},
	{"SDJWTKeyStoreUnavailable", `sdjwt_key_store_available`, "1x30", "0x30", 5},
	{"SDJWTGrantWithdrawn", `sdjwt_issuer_key_ungranted_tokens`, "0x30", "1x30", 1},
	{"SDJWTIssuerKeyManagedElsewhere", `sdjwt_issuer_key_managed_elsewhere`, "0x30", "1x30", 15},
	{"SDJWTWritesContested", `sdjwt_contested_writes_total`, "0+1x3 3x30", "0+1x30", 16},
	{"SDJWTPodsCannotFetch", `sdjwt_issuance_requests_total{result="temporarily_unavailable"}`, "0+1x3 3x30", "0+1x30", 11},
	{"SDJWTProxyHasNoCredential", `sdjwt_proxy_credential_remaining_seconds`, "1x30", "0x30", 5},
	{"SDJWTServiceNotOffered", `sdjwt_proxy_services_not_offered`, "0x30", "1x30", 5},
	{"SDJWTCallsFailing", `sdjwt_sidecar_calls_total{verdict="Failed"}`, "0+1x3 3x30", "0+1x30", 11},
	{"SDJWTPolicyInAudit", `sdjwt_audited_refusals_total`, "0+1x1300 1300x200", "0+1x1500", 1441},
}

// background is in every case, and fires nothing: refusals that are the caller's fault, and the
// thousand verdicts a minute of which SDJWTVerifierSlow takes a share.
const background = `
  - {series: 'sdjwt_verdicts_total{reason="Revoked"}', values: 0+50x30}
  - {series: 'sdjwt_sidecar_calls_total{verdict="RuleFailed"}', values: 0+50x30}
  - {series: 'sdjwt_issuance_requests_total{result="invalid_client"}', values: 0+50x30}
  - {series: 'sdjwt_verdict_duration_seconds_bucket{le="1"}', values: 0+1000x30}
  - {series: 'sdjwt_verdict_duration_seconds_bucket{le="+Inf"}', values: 0+1000x30}`

// promtoolTest says that the alert fires, or does not, at this minute.
func (c alertCase) promtoolTest(values string, minute int, fires bool) string {
	samples := "[]"
	if fires {
		samples = `[{labels: "{}", value: 1}]`
	}
	return fmt.Sprintf(`
- interval: 1m
  input_series:%s
  - {series: '%s', values: %s}
  promql_expr_test:
  - {expr: 'count(ALERTS{alertname="%s", alertstate="firing"})', eval_time: %dm, exp_samples: %s}`, background, c.series, values, c.alert, minute, samples)
}

func TestEachAlertOnBothSidesOfItsThreshold(t *testing.T) {
	promtool := command.New(testserver.Program(t, "promtool"))
	promtool.Run(t, "check", "rules", chartFile("alerts.yaml"))
	tests := fmt.Sprintf("rule_files: [%q]\nevaluation_interval: 1m\ntests:", chartFile("alerts.yaml"))
	for _, c := range alertCases {
		tests += c.promtoolTest(c.quiet, c.minute, false) + c.promtoolTest(c.firing, c.minute-1, false) + c.promtoolTest(c.firing, c.minute, true)
	}
	promtool.Run(t, "test", "rules", writeFile(t, "tests.yaml", tests))
}

func TestEachAlertHasCasesAndLinksToItsSection(t *testing.T) {
	sections := markdown.Read(t, filepath.Join(testcluster.Root(), "docs", "troubleshooting.md")).Headings
	for _, r := range alertRules(t) {
		if !slices.ContainsFunc(alertCases, func(c alertCase) bool { return c.alert == r.Alert }) {
			t.Errorf("%s has no case", r.Alert)
		}
		if link := r.Annotations["runbook_url"]; !slices.Contains(sections, r.Alert) || !strings.HasSuffix(link, "/docs/troubleshooting.md#"+markdown.Anchor(r.Alert)) {
			t.Errorf("%s has no section in docs/troubleshooting.md, or its runbook_url %q leads elsewhere", r.Alert, link)
		}
	}
}
