package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const audience = "https://payments.example"

// The claims of config/samples, by what the workload does with them.
var (
	shown    = []string{"team"}
	withheld = []string{"roles", "cost-center", "sub"}
)

func (t *tour) tell() {
	t.issue()
	presentation := t.showTheTeam()
	t.lookForTheRest(presentation)
	t.refuse(presentation)
	t.callThroughSidecars()
	t.letPodsFetch()
}

func (t *tour) issue() {
	t.chapter("What was issued")
	t.show("kubectl", "apply", "-f", "config/samples")
	t.run("kubectl", "wait", "--for=condition=Ready", "--timeout=2m", "-f", "config/samples")
	t.say("   The operator signed these claims, and put them in the Secret of the workload billing:")
	claims := disclosedIn(string(t.mount("billing")["credential"]))
	for _, name := range append(shown, withheld...) {
		t.expect(claims[name] != nil, "the credential lacks %s", name)
		t.say("     %-12s %s", name, claims[name])
	}
}

func presenting(claim, to string) []string {
	return []string{"present", "billing", "--disclose", claim, "--audience", to}
}

func (t *tour) present(claim, to string) string { return t.run("sdjwt", presenting(claim, to)...) }

func (t *tour) showTheTeam() (presentation string) {
	t.await("the verifier", func() bool { return t.verify(t.present("team", audience)).Valid })
	t.chapter("What the service saw")
	presentation = t.show("sdjwt", presenting("team", audience)...)
	v := t.verify(presentation)
	t.expect(v.Valid, "the verifier refused: %s", v.Message)
	t.say("   The payments service hands that presentation to the verifier. It is valid, and shows:")
	for _, name := range shown {
		t.say("     %-12s %q", name, v.Claims[name])
	}
	for _, name := range withheld {
		t.expect(v.Claims[name] == nil, "the verdict shows %s", name)
	}
	return presentation
}

func (t *tour) lookForTheRest(presentation string) {
	t.chapter("What stayed hidden")
	for _, name := range withheld {
		t.expect(disclosedIn(presentation)[name] == nil, "the presentation holds %s", name)
	}
	t.say("   %s: the presentation holds only a salted hash of each,", strings.Join(withheld, ", "))
	t.say("   so neither the service nor the verifier can read them. The signature still holds.")
}

func (t *tour) refuse(used string) {
	t.chapter("What was refused")
	for _, attempt := range []struct {
		what, presentation string
		want               sdjwt.Reason
	}{
		{"The same presentation, a second time", used, sdjwt.Replayed},
		{`One in which "shop" was changed to "bank"`, tamper(t.present("team", audience)), sdjwt.BadDisclosure},
		{"One that was made for another service", t.present("team", "https://search.example"), sdjwt.KeyBindingInvalid},
		{"One that withholds the team", t.present("roles", audience), sdjwt.ClaimMissing},
	} {
		v := t.verify(attempt.presentation)
		t.expect(v.Reason == attempt.want, "%s: got %+v, want %s", attempt.what, v, attempt.want)
		t.say("     %-48s %s", attempt.what, v.Reason)
	}

	t.setState("Suspended")
	t.await("the suspension", func() bool { return t.verify(t.present("team", audience)).Reason == sdjwt.Suspended })
	t.say("     %-48s %s", "A fresh one, while the credential is suspended", sdjwt.Suspended)
	t.setState("Active")
	t.await("the end of the suspension", func() bool { return t.verify(t.present("team", audience)).Valid })
}

func (t *tour) setState(state string) {
	t.run("kubectl", "patch", "sdcredential/billing", "--type=merge", `--patch={"spec": {"state": "`+state+`"}}`)
}

// disclosedIn returns the claims that anyone who has the token can read from its disclosures.
func disclosedIn(token string) map[string]json.RawMessage {
	claims := map[string]json.RawMessage{}
	for part := range strings.SplitSeq(token, "~") {
		var salt, name string
		var value json.RawMessage
		if text, err := base64.RawURLEncoding.DecodeString(part); err == nil && json.Unmarshal(text, &[]any{&salt, &name, &value}) == nil {
			claims[name] = value
		}
	}
	return claims
}

// tamper changes the team in a presentation's disclosures.
func tamper(presentation string) string {
	parts := strings.Split(presentation, "~")
	for i, part := range parts {
		if text, err := base64.RawURLEncoding.DecodeString(part); err == nil {
			parts[i] = base64.RawURLEncoding.EncodeToString(bytes.ReplaceAll(text, []byte(`"shop"`), []byte(`"bank"`)))
		}
	}
	return strings.Join(parts, "~")
}
