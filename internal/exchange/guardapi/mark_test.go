package guardapi

import (
	"net/http"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func FuzzAMarkCountsOnlyForItsOwnTry(f *testing.F) {
	f.Add("Revoked", "a~b", "a~c")
	f.Add("chosen", "a", "")
	f.Fuzz(func(t *testing.T, reason, refused, other string) {
		answer := http.Header{}
		MarkNotPassedOn(answer, Undelivered, refused)
		if got, ok := NotPassedOn(answer, refused); ok != (refused != "") || ok && got != Undelivered {
			t.Errorf("its own try reads %q, %t", got, ok)
		}
		MarkNotPassedOn(answer, sdjwt.Reason(reason), refused)
		if _, ok := NotPassedOn(answer, other); ok && other != refused {
			t.Errorf("%v counts for %q", answer, other)
		}
		if got, _ := NotPassedOn(answer, refused); got == "chosen" {
			t.Error("any text is taken for a reason")
		}
	})
}
