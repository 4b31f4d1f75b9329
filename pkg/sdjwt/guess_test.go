package sdjwt_test

import (
	"strings"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestGuessFormatKnowsEachVariantAtEachStage(t *testing.T) {
	for _, v := range variants() {
		issued, plain, withBinding := v.tokens()
		bare := must(sdjwt.Issue(nil, v.format, issueOptions(v.format)))
		for stage, token := range map[string]string{"issued": issued, "unbound": plain, "bound": withBinding, "without disclosures": bare} {
			if got := sdjwt.GuessFormat(token); got != v.format {
				t.Errorf("%s, %s: got %s", v, stage, got)
			}
		}
	}
}

func TestGuessFormatIsNotMisledByClaims(t *testing.T) {
	for _, format := range []sdjwt.Format{sdjwt.FormatSDJWT, sdjwt.FormatDraft06, sdjwt.FormatDraft02} {
		for _, typ := range []string{"", "dc+sd-jwt", "vc+sd-jwt"} {
			for _, claims := range []string{`{"vct":"t"}`, `{"type":"t"}`, `{` + w3cBody + `}`, `{"vc":{` + w3cBody + `}}`, `{"vp":1}`} {
				o := issueOptions(format)
				o.Typ = typ
				if got := sdjwt.GuessFormat(must(sdjwt.Issue(object(claims), format, o))); got != format {
					t.Errorf("%s with typ %q and %s: got %s", format, typ, claims, got)
				}
			}
		}
	}
	wantEqual(t, sdjwt.GuessFormat("junk"), sdjwt.FormatSDJWT)
}

func TestCurrentFormatsNeedNoHeaderToBeGuessed(t *testing.T) {
	for _, format := range sdjwt.Formats() {
		issued, _, _ := variant{format, sdjwt.Compact, false}.tokens()
		_, named := must(must(sdjwt.Parse(issued, format)).Outline()).Header["sdjwt_format"]
		wantEqual(t, named, strings.Contains(string(format), "draft"))
	}
}

func TestPublicVectorsVerifyAsTheirGuessedFormat(t *testing.T) {
	for _, v := range vectors.Load(t, "*/*") {
		t.Run(v.Name, func(t *testing.T) { checkVector(t, v, sdjwt.GuessFormat(v.Token())) })
	}
}
