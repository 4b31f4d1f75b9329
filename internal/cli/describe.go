package cli

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/salvage"
	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/dn"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
)

// describeLeaf writes the subject as --subject and a policy's subjects take it.
func describeLeaf(leaf *x509.Certificate, now time.Time) []string {
	lines := []string{
		"subject: " + string(cmp.Or(dn.FromDER(leaf.RawSubject), "(empty)")),
		"issued by: " + string(cmp.Or(dn.FromDER(leaf.RawIssuer), "(empty)")),
	}
	for _, name := range leaf.URIs {
		lines = append(lines, "URI name: "+name.String())
	}
	for _, name := range leaf.DNSNames {
		lines = append(lines, "DNS name: "+name)
	}
	for _, name := range leaf.EmailAddresses {
		lines = append(lines, "email: "+name)
	}
	for _, address := range leaf.IPAddresses {
		lines = append(lines, "IP address: "+address.String())
	}
	return append(lines, "valid from: "+terminal.When(leaf.NotBefore, now), "valid until: "+terminal.When(leaf.NotAfter, now))
}

var statusWords = map[statuslist.Status]string{statuslist.Valid: "valid", statuslist.Revoked: "revoked", statuslist.Suspended: "suspended"}

func describeList(list *statuslist.List) []string {
	var counts [256]int
	for i := range list.Len() {
		counts[list.Get(i)]++
	}
	lines := []string{fmt.Sprintf("entries: %d", list.Len())}
	other := list.Len()
	for _, status := range slices.Sorted(maps.Keys(statusWords)) {
		lines, other = append(lines, fmt.Sprintf("%s: %d", statusWords[status], counts[status])), other-counts[status]
	}
	if other > 0 {
		lines = append(lines, fmt.Sprintf("of no known meaning: %d", other))
	}
	return lines
}

func describeLoose(disclosures []salvage.Disclosure) (lines []string) {
	for _, d := range disclosures {
		text := "it cannot be decoded"
		if d.Value != nil {
			text = shortLiteral(d.Value)
		}
		lines = append(lines, fmt.Sprintf("disclosure %d: %s", d.Number, text))
	}
	return lines
}
