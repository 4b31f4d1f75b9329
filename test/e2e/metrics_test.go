//go:build e2e

package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
)

var metricName = regexp.MustCompile(`\b(sdjwt|leader_election)_[a-z_]+`)

func checkMetrics(t *testing.T) {
	// A failed renewal, so that its counter has a series.
	inShop.Run(t, "patch", "sdcredential/deployer", "--type=merge", `--patch={"spec": {"claimsFrom": [{"claim": "a", "secretKeyRef": {"name": "missing", "key": "a"}}]}}`)
	named := metricName.FindAllString(command.New("cat", root+"/docs/install.md", root+"/charts/sdjwt-operator/files/alerts.yaml").Run(t), -1)
	if len(named) == 0 {
		t.Fatal("found no metric's name")
	}
	eventually(t, func() error {
		var scraped string
		for _, pod := range strings.Fields(inSystem.Run(t, "get", "pods", "-l", "app.kubernetes.io/name=sdjwt-operator", "-o", "jsonpath={.items[*].status.podIP}")) {
			text, err := command.New("curl", "--silent", "--show-error", "--fail", "--max-time", "10", pod+":9090/metrics").Try()
			if err != nil {
				return err
			}
			scraped += text
		}
		for _, name := range append(named, `leader_election_master_status{name="sdjwt-operator-controller"} 1`) {
			if !strings.Contains(scraped, "\n"+name) {
				return fmt.Errorf("no pod has the metric %s", name)
			}
		}
		return nil
	})
	inShop.Run(t, "patch", "sdcredential/deployer", "--type=merge", `--patch={"spec": {"claimsFrom": null}}`)
}
