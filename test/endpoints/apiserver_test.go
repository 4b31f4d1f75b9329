package endpoints

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/command"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testissuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// forRealHolders suits the sdjwt command, which reads the wall clock.
func forRealHolders(o *verifier.Options) { o.Now = time.Now }

// This test has an API server of its own, which it configures and stops.
func TestSigningInAndLosingTheAPIServer(t *testing.T) {
	listener, authority := testserver.Listen(t), testserver.NewAuthority(t, nil)
	webhook := writeFile(t, "webhook", recipe(t, "kubeconfig",
		"sdjwt.example.com", listener.Addr().String(), "/etc/kubernetes/sdjwt-ca.crt", writeFile(t, "ca.crt", string(authority.PEM()))))
	cluster, err := testcluster.Start(func(env *envtest.Environment) {
		env.ControlPlane.GetAPIServer().Configure().
			Set("authentication-token-webhook-config-file", webhook).
			Set("authentication-token-webhook-cache-ttl", "1s").
			Set("shutdown-watch-termination-grace-period", "1s").
			Set("api-audiences", "https://kubernetes.default.svc,"+testissuer.Audience)
	})
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Stop()) })

	w := newWorld(t, cluster)
	w.authority = authority
	w.create(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "platform"}})
	policy := w.corp.Policy("cluster")
	policy.Namespace, policy.Spec.Issuers[0].IssuerKeyRef.Namespace, policy.Spec.KeyBinding.MaxAge = "platform", w.namespace, "1h"
	withUser(&policy.Spec)
	w.create(policy)
	w.policy("payments", func(s *spec) { s.KeyBinding.MaxAge, s.KeyBinding.SingleUse = "1h", new(false) })
	guarded := w.optIn("shop", w.namespace+"/payments").Name
	s := w.serve(forRealHolders, func(o *verifier.Options) { o.HTTPS = listener })

	credential := w.corp.Issue(sdjwt.Claims{"roles": []any{"refund", "system:masters"}})
	kubectl, prefix := w.signIn(credential), "sdjwt:"+w.namespace+"/corp#"
	want := fmt.Sprintf(`%[1]s%[2]s ["%[1]srefund","%[1]ssystem:masters","system:authenticated"]`, prefix, testissuer.Subject)
	if got := kubectl.Run(t, "auth", "whoami", "-o", "jsonpath={.status.userInfo.username} {.status.userInfo.groups}"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	must(t, kubectl.Refused("Forbidden", "get", "secrets"))
	w.corp.Statuses.Set(credential.Index, statuslist.Revoked)
	w.corp.PublishList(cluster.Client)
	testcluster.Eventually(t, func() error { return s.verify("payments", credential.Present()).verdict(sdjwt.Revoked) })
	must(t, kubectl.Refused("Unauthorized", "auth", "whoami"))

	apiErrors := func() string {
		return regexp.MustCompile(`\nsdjwt_verifier_api_errors_total \d+`).FindString(s.get(s.metrics + "/metrics").body)
	}
	before := apiErrors()
	must(t, cluster.ControlPlane.APIServer.Stop())
	testcluster.Eventually(t, func() error {
		if apiErrors() == before {
			return errors.New("no metric shows that the API server is gone")
		}
		return nil
	})
	good := w.corp.Issue(testissuer.Claims())
	must(t, errors.Join(
		s.get(s.probes+"/readyz").is(http.StatusOK, "ok"),
		s.verify("payments", good.Present()).verdict(""),
		s.verify("payments", credential.Present()).verdict(sdjwt.Revoked),
		s.admit(guarded, good.Present(testissuer.WithNonce("admit:"+guarded+"/default"))).is(http.StatusOK, `"allowed":true`),
		s.get(s.url+"/.well-known/jwt-vc-issuer/"+w.namespace+"/corp").is(http.StatusOK, w.corp.Signer().ID),
	))
	must(t, w.start().verify("payments", good.Present()).verdict(sdjwt.Unavailable))
}

// signIn returns a kubectl that has the sdjwt command as its credential plugin.
func (w *world) signIn(credential *testissuer.Credential) command.Command {
	plugin := object{
		"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Never", "command": buildCLI(w),
		"args": []string{"present", w.mount(credential), "--disclose=sub", "--disclose=roles", "--audience=" + testissuer.Audience, "--output=exec-credential"},
	}
	return w.kubectl(toJSON(object{
		"apiVersion": "v1", "kind": "Config", "current-context": "test",
		"clusters": []object{{"name": "test", "cluster": object{"server": w.cluster.Config.Host, "certificate-authority-data": w.cluster.Config.CAData}}},
		"users":    []object{{"name": "test", "user": object{"exec": plugin}}},
		"contexts": []object{{"name": "test", "context": object{"cluster": "test", "user": "test"}}},
	}))
}
