package dn_test

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/dn"
)

type set = pkix.RelativeDistinguishedNameSET

func attribute(arc int, value any) pkix.AttributeTypeAndValue {
	return pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, arc}, Value: value}
}

func nameOf(t testing.TB, sets ...set) dn.Name {
	der, err := asn1.Marshal(pkix.RDNSequence(sets))
	if err != nil {
		t.Fatal(err)
	}
	return dn.FromDER(der)
}

func TestSpellingsOfOneName(t *testing.T) {
	for name, c := range map[dn.Name]struct{ same, other []string }{
		nameOf(t, set{attribute(3, "PID DS 01")}, set{attribute(97, "LEI-1")}, set{attribute(6, "EU")}): {
			same: []string{
				"C=EU,organizationIdentifier=LEI-1,CN=PID DS 01", " c = EU , 2.5.4.97 = LEI-1, cn=PID DS 01 ",
				`2.5.4.6=EU,2.5.4.97=#0c054c45492d31,CN=PID\20DS\ 01`,
			},
			other: []string{
				"CN=PID DS 01,organizationIdentifier=LEI-1,C=EU", "CN=PID DS 01", "C=EU", "C=EU+organizationIdentifier=LEI-1,CN=PID DS 01",
				"C=EU,organizationIdentifier=LEI-1,CN=pid ds 01", `C=EU,organizationIdentifier=LEI-1,CN=PID DS 01\ `,
			},
		},
		nameOf(t, set{attribute(3, "a,O=b")}):                   {[]string{`CN=a\,O=b`, `CN=a\2cO\=b`}, []string{"CN=a,O=b"}},
		nameOf(t, set{attribute(3, "a"), attribute(11, "b")}):   {[]string{"CN=a+OU=b", "OU=b+CN=a"}, []string{"CN=a,OU=b", "CN=a"}},
		nameOf(t, set{attribute(3, "Zoë\x00")}):                 {[]string{`CN=Zoë\00`, `CN=Zo\C3\AB\00`}, []string{"CN=Zoë"}},
		nameOf(t, set{attribute(3, 1)}, set{attribute(99, "")}): {[]string{"2.5.4.99=,CN=#020101"}, []string{`2.5.4.99=,CN=\#020101`}},
	} {
		if string(name) != c.same[0] {
			t.Errorf("%s is written as %s", c.same[0], name)
		}
		for i, text := range append(c.same, c.other...) {
			if got, err := dn.Parse(text); err != nil || (got == name) != (i < len(c.same)) {
				t.Errorf("%s beside %s: got %s and %v", text, name, got, err)
			}
		}
	}
}

func TestWhatIsNoName(t *testing.T) {
	for _, text := range []string{"", " ", "Signer", "CN=a,", "CN=a+", "=a", "/C=DE/CN=a", "O=Example, Inc.", `CN=a\`, `CN=a\x`, "CN=#a", `CN="a"`, "CN=a;O=b"} {
		if _, err := dn.Parse(text); !strings.Contains(fmt.Sprint(err), "not a name like") {
			t.Errorf("%q: %v", text, err)
		}
	}
	if _, err := dn.Parse("colour=red"); !strings.Contains(fmt.Sprint(err), "give its OID") {
		t.Error(err)
	}
}

// FuzzParse checks that a name reads back as itself, from text and from a certificate.
func FuzzParse(f *testing.F) {
	f.Add(`CN=\ a\2C+O=#0c0161, 1.2=é\ `)
	f.Fuzz(func(t *testing.T, text string) {
		parsed, _ := dn.Parse(text)
		for _, name := range []dn.Name{parsed, nameOf(t, set{attribute(3, strings.ToValidUTF8(text, ""))})} {
			if again, err := dn.Parse(string(name)); again != name {
				t.Fatalf("%q reads back as %q: %v", name, again, err)
			}
		}
	})
}
