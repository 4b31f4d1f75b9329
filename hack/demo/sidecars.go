package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
)

// callThroughSidecars shows the same exchange, between two programs that know nothing of it.
func (t *tour) callThroughSidecars() {
	t.chapter("A guarded call")
	t.mount("payments-policy")
	t.say("   Two sidecars do all this for programs that know nothing of it:")
	t.say("   billing -> sdjwt proxy -> sdjwt guard -> payments")
	guard := t.launch("guard", "--policy", "payments-policy", "--upstream", t.host.ServiceURL)
	proxy := t.launch("proxy", "--credential", "billing", "--upstream", guard, "--audience", audience, "--disclose", "team")
	t.await("the sidecars", func() bool {
		status, _ := t.request(http.MethodGet, proxy, "")
		return status == http.StatusOK
	})

	status, answer := t.request(http.MethodGet, proxy, "")
	t.expect(answer == "Hello, team shop.", "the service answered %d %s", status, answer)
	t.say("     %-48s %d %s", "A call through billing's proxy", status, answer)
	status, answer = t.request(http.MethodGet, guard, "")
	t.expect(status == http.StatusUnauthorized, "the guard answered %d %s", status, answer)
	t.say("     %-48s %d %s", "A call straight to the guard", status, http.StatusText(status))
	t.toTry += fmt.Sprintf("  curl %s      # through billing's proxy\n  curl -i %s   # straight to the guard\n", proxy, guard)
}

// launch has the host run an sdjwt command on a free port, and returns its URL.
func (t *tour) launch(args ...string) (url string) {
	if t.err != nil {
		return ""
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if t.err = err; err != nil {
		return ""
	}
	address := listener.Addr().String()
	t.err = errors.Join(listener.Close(), t.host.orders.Encode(order{Run: append(args, "--listen", address)}))
	return "http://" + address
}
