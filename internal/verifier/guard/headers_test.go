package guard

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/guardapi"
)

func FuzzOnlyTheVerifierSetsAMappedVariable(f *testing.F) {
	f.Add("X_Team", "keep-alive, x-team")
	f.Add("x.tEAM", "\tX-Team ,,close")
	f.Add("X-Teams", "X-Teams")
	punctuation := regexp.MustCompile(`[^A-Za-z0-9]`)
	isMapped := func(name string) bool { // as CGI would have it
		return len(name) == len("X_TEAM") && strings.ToUpper(punctuation.ReplaceAllString(name, "_")) == "X_TEAM"
	}
	f.Fuzz(func(t *testing.T, name, connection string) {
		r := &http.Request{URL: &url.URL{}, Header: http.Header{name: {"forged"}, "Connection": {connection}}}
		got := new(Guard).admit(r.Context(), r, admission{Answer: guardapi.Answer{Headers: map[string]string{"X-Team": "shop"}}}).Header
		if !slices.Equal(got["X-Team"], []string{"shop"}) || name != "X-Team" && isMapped(name) && got[name] != nil {
			t.Errorf("%q gives %q", name, got)
		}
		for option := range strings.SplitSeq(got.Get("Connection"), ",") {
			if isMapped(strings.Trim(option, " \t")) {
				t.Errorf("Connection %q gives %q", connection, got)
			}
		}
	})
}
