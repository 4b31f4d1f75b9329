//go:build e2e

package chart

import (
	"context"
	"encoding/base64"
	"fmt"
	"net"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	server "github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
)

func TestAPolicyThatDoesNotCompileIsRefusedWhileAVerifierRuns(t *testing.T) {
	c := startCluster(t)
	c.helm.Run(t, "install", release, chart)
	c.kubectl.Run(t, "wait", "--for=condition=Established", "crd", "--all")
	apply := func(name, fields string) command.Command {
		return c.kubectl.With("-n", "default", "apply", "-f", "-").Input(fmt.Sprintf(`---
{apiVersion: sdjwt.dev/v1alpha1, kind: PresentationPolicy, metadata: {name: %s},
 spec: {issuers: [{issuerKeyRef: {name: corp}}], audience: a, %s}}`, name, fields))
	}
	const broken = `rule: "claims.a == 1 &&\n  claims.b = 2"`
	apply("stored", broken).Run(t)

	const service = release + "-verifier"
	listener, authority, dir := testserver.Listen(t), testserver.NewAuthority(t, nil), t.TempDir()
	authority.WriteLoopback(t, dir, service+"."+namespace+".svc")
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- server.Run(ctx, c.Config, server.Options{HTTPS: listener, TLSDir: dir}) }()
	defer func() { stop(); must(t, <-ended) }()
	c.kubectl.Run(t, "-n", namespace, "delete", "service", service)
	c.kubectl.Run(t, "-n", namespace, "create", "service", "externalname", service, "--external-name=localhost")
	c.kubectl.Run(t, "patch", "validatingwebhookconfiguration", release, "-p",
		fmt.Sprintf(`{"webhooks": [{"name": "policies.sdjwt.dev", "clientConfig": {"caBundle": %q, "service": {"port": %d}}}]}`,
			base64.StdEncoding.EncodeToString(authority.PEM()), listener.Addr().(*net.TCPAddr).Port))

	testcluster.Eventually(t, func() error {
		return apply("new", broken).Refused("spec.rule: line 2, column 12: Syntax error", "--dry-run=server")
	})
	must(t, apply("new", `trialRule: "claim.a == 1"`).Refused("spec.trialRule: line 1, column 1"))
	must(t, apply("new", `logClaims: ["a["]`).Refused("spec.logClaims[0]"))
	apply("new", `rule: "claims.a == 1"`).Run(t)
	must(t, apply("new", broken).Refused("spec.rule: line 2"))
	c.kubectl.Run(t, "-n", "default", "label", "presentationpolicy/stored", "team=shop")
	c.kubectl.Run(t, "-n", "default", "delete", "presentationpolicy/stored")
}
