package requestpath_test

import (
	"errors"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/requestpath"
)

var plain = map[string]string{
	"/":                          "/",
	"/public/":                   "/public/",
	"/public/a.txt?next=/../x;y": "/public/a.txt",
	"/%7Ejo/a%40b%3Ac%5B%60%7B":  "/~jo/a@b:c[`{",
	"/.well-known/a..b/..c":      "/.well-known/a..b/..c",
	"/shop.Payments/Refund":      "/shop.Payments/Refund",
	"/files/my%20caf%C3%A9":      "/files/my café",
	"/sale/50%25":                "/sale/50%",
	"/a+b/c:d@e,f=g":             "/a+b/c:d@e,f=g",
}

var ambiguous = map[string][]string{
	"no slash":       {"", "*", "admin", "http://host/admin", "?/public", "%2Fpublic"},
	"starts no":      {"/public/%", "/public/%zz", "/public/%u002e%u002e/admin", "/public/%%32%65"},
	"encoded slash":  {"/public/..%2Fadmin", "/public%2fadmin"},
	"not UTF-8":      {"/public/%c0%ae%c0%ae/admin", "/public/..%c0%afadmin", "/\xff"},
	"control":        {"/admin%00.png", "/public/.%09./admin", "/admin%0a", "/admin%C2%85"},
	"one of":         {"/public/..;/admin", "/admin;x", "/public/..%3B/admin", `/public/..\admin`, "/public/..%5cadmin", "/admin#/x", "/admin%23", "/admin%3F.png"},
	"encoded twice":  {"/public/%252e%252e/admin", "/public/%25%32%65", "/public/%25u002e"},
	"normalization":  {"/public/%EF%BC%8E%EF%BC%8E/admin", "/public/..%EF%BC%8Fadmin", "/public/‥/admin"},
	"empty segment":  {"//admin", "/public//admin"},
	"only dots":      {"/public/../admin", "/public/%2e%2e/admin", "/public/.%2E/admin", "/public/..", "/./admin", "/public/..%20/admin", "/public/.../admin"},
	"needs none":     {"/%70ublic/orders", "/%61dmin", "/%4Fpen", "/%7a", "/%5A", "/v%31/a", "/my%2dsite/a", "/shop%2EPayments/Refund", "/a%5Fb"},
	"ends with a sp": {"/admin%20", "/%20admin/x", "/admin%C2%A0"},
}

func TestAPlainPathIsDecoded(t *testing.T) {
	for target, want := range plain {
		if got, err := requestpath.Parse(target); got != want || err != nil {
			t.Errorf("%q gives %q, %v", target, got, err)
		}
	}
}

func TestAnAmbiguousPathIsRefused(t *testing.T) {
	for cause, targets := range ambiguous {
		for _, target := range targets {
			if got, err := requestpath.Parse(target); got != "" || !errors.Is(err, requestpath.ErrAmbiguous) || !strings.Contains(err.Error(), cause) {
				t.Errorf("%q gives %q, %v; want %q", target, got, err, cause)
			}
		}
	}
}

func FuzzNoTidyingChangesAnAcceptedPath(f *testing.F) {
	for target := range plain {
		f.Add(target)
	}
	for _, targets := range ambiguous {
		f.Add(targets[0])
	}
	f.Fuzz(func(t *testing.T, target string) {
		got, err := requestpath.Parse(target)
		if err != nil {
			return
		}
		if cleaned := path.Clean(strings.ReplaceAll(got, `\`, "/")); cleaned != got && cleaned+"/" != got {
			t.Errorf("%q gives %q, which is tidied to %q", target, got, cleaned)
		}
		if again, err := url.PathUnescape(got); err == nil && again != got {
			t.Errorf("%q gives %q, which decodes to %q", target, got, again)
		}
		if reference, err := url.Parse(target); err == nil && reference.Path != got {
			t.Errorf("%q gives %q, and %q as a URL", target, got, reference.Path)
		}
	})
}
