package kubecli

import (
	"path"
	"slices"
	"strings"
	"testing"
)

func FuzzATargetIsOneObjectOfAnAllowedKind(f *testing.F) {
	for _, seed := range []string{"billing", "sdc/billing", "IssuerKey corp", "sdcredentials.sdjwt.dev/a", "sdc/../a", "secret/a", "/a"} {
		f.Add(seed)
	}
	allowed := []kind{credentials, issuerKeys}
	f.Fuzz(func(t *testing.T, line string) {
		kinds, name, err := parseTarget(strings.Split(line, " "), allowed)
		if err != nil {
			return
		}
		if dir, last := path.Split(path.Join("/objects", name)); dir != "/objects/" || last != name || !strings.HasSuffix(line, name) {
			t.Fatalf("%q gives the name %q", line, name)
		}
		if len(kinds) == 0 || slices.Contains(kinds, policies) || (len(kinds) == 1) == (name == line) {
			t.Fatalf("%q gives the kinds %v", line, kinds)
		}
	})
}
