//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

// checkMetrics sees that both pods can be scraped. test/operations checks each metric.
func checkMetrics(t *testing.T) {
	for component, want := range map[string]string{
		"controller": `leader_election_master_status{name="sdjwt-operator-controller"} 1`,
		"verifier":   `sdjwt_verdicts_total{`,
	} {
		eventually(t, func() error {
			for _, pod := range strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/component="+component, "-o", "jsonpath={.items[*].status.podIP}")) {
				if prints("\n"+want, command.New("curl", "--silent", "--show-error", "--fail", "--max-time", "10", pod+":9090/metrics"))() == nil {
					return nil
				}
			}
			return fmt.Errorf("no %s has the metric %s", component, want)
		})
	}
}
