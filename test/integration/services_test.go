package integration

import (
	"fmt"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
)

const callsPayments = "services: [{url: 'https://payments.shop.svc:8080', port: 9001, disclose: [team]}], "

// awaitPorts waits until billing's Secret lists services on just these ports, or has no list.
func (w *world) awaitPorts(want ...int) {
	const name = "billing"
	w.Helper()
	w.eventually(func() error {
		var ports []int
		if file, ok := w.secret(name).Data["services.json"]; ok {
			for _, s := range must(services.Parse(file)) {
				ports = append(ports, s.Port)
			}
		}
		if fmt.Sprint(ports) != fmt.Sprint(want) {
			return fmt.Errorf("%s offers the ports %v, want %v", name, ports, want)
		}
		return nil
	})
}

func TestAnEditOfTheServicesSignsNothing(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	token := w.issue("billing", callsPayments)
	const want = `{"version":1,"services":[{"url":"https://payments.shop.svc:8080","port":9001,"disclose":["team"],` +
		`"audience":"https://payments.shop.svc","proof":"Connection","header":"SDJWT-Presentation","inCluster":true}]}`
	if got := string(w.secret("billing").Data["services.json"]); got != want {
		t.Fatalf("services.json is %s", got)
	}
	w.patch(w.secretRef("billing"), "stringData: {services.json: '{\"version\": 1}'}")
	w.awaitPorts(9001)

	w.patch(w.credentialRef("billing"), "spec: {state: Suspended, services: [{url: 'https://a', port: 9002}, {url: 'https://b', port: 9003}]}")
	w.awaitPorts(9002, 9003)
	w.patch(w.credentialRef("billing"), "spec: {state: Active, services: null}")
	w.awaitPorts()
	w.stays("billing", 1, token)
}

func TestAnEditOfTheServicesMakesNoPodFetchAnew(t *testing.T) {
	w := newWorld(t, withPods)
	w.addKey("holders: Pods")
	w.offer("billing", "podClaims: [name], "+callsPayments)
	w.awaitPorts(9001)
	revision := string(w.secret("billing").Data["revision"])
	w.patch(w.credentialRef("billing"), "spec: {services: [{url: 'https://a', port: 9002, disclose: [pod.name, sub]}]}")
	w.awaitPorts(9002)
	if w.await("billing", v1alpha1.ReasonIssued); string(w.secret("billing").Data["revision"]) != revision {
		t.Error("the revision has changed")
	}
}

func TestAPathThatTheCredentialLacksShowsAndStopsNoRenewal(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.addCredential("billing", "services: [{url: 'https://a', port: 9001, disclose: [team]}, {url: 'https://b', port: 9002, disclose: [rolse]}]")
	c := w.await("billing", v1alpha1.ReasonInvalidSpec, `spec.services[1].disclose: path "rolse" matches no claim`)
	w.awaitCondition("billing", v1alpha1.ConditionRenewable, v1alpha1.ReasonIssued)
	w.awaitPorts(9001, 9002)
	w.stepTo(c.Status.RenewalTime.Time)
	w.until("it is renewed", func() bool { return w.await("billing", v1alpha1.ReasonInvalidSpec).Status.Revision == 2 })
	w.patch(w.credentialRef("billing"), "spec: {claims: {rolse: []}}")
	w.awaitRevision("billing", 3)
}

func TestServicesThatAreRemovedWhileTheSecretCannotBeWrittenGoLater(t *testing.T) {
	w := newWorld(t)
	w.addKey("")
	w.issue("billing", "services: [{url: 'https://payments.example', port: 9001}]")
	w.api.refuse("secrets/billing")
	w.patch(w.credentialRef("billing"), "spec: {services: null, claims: {team: bank}}")
	w.await("billing", v1alpha1.ReasonWriteFailed)
	w.api.inject(nil, nil)
	w.awaitRevision("billing", 2)
	if w.settle(); w.secret("billing").Data["services.json"] != nil {
		t.Error("the Secret keeps its services")
	}
}
