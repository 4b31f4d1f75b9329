package requestpath

import (
	"net/url"
	"strings"
	"testing"
)

func FuzzAPathIsSentOnWithNoEscapeUndone(f *testing.F) {
	for _, seed := range []string{"/a", "/..%2F..%2Fadmin%2F|", "//a%2fb{", "/a b%41", "/é#"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, path string) {
		in, err := url.ParseRequestURI(path)
		if err != nil || !strings.HasPrefix(path, "/") || strings.Contains(path, "?") {
			return
		}
		out := new(url.URL)
		Set(out, Sent(in))
		sent := out.RequestURI()
		decoded, err := url.PathUnescape(sent)
		switch {
		case err != nil || decoded != in.Path || strings.Contains(sent, " ") || strings.Count(sent, "/") != strings.Count(path, "/"):
			t.Fatalf("%q is sent as %q", path, sent)
		case !strings.HasPrefix(path, "//") && sent != strings.ReplaceAll(path, " ", "%20"):
			t.Fatalf("%q is changed to %q", path, sent)
		}
	})
}
