package issuance

import (
	"reflect"
	"testing"
	"time"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestATokenReadsBackAsItsRequest(t *testing.T) {
	key, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		t.Fatal(err)
	}
	for _, format := range []sdjwt.Format{sdjwt.FormatVC, sdjwt.FormatSDJWT, sdjwt.FormatDraft06, sdjwt.FormatDraft02, sdjwt.FormatVC2023} {
		for _, disclosable := range [][]string{nil, {"place.city", "['a b']"}} {
			credential := &v1alpha1.SDCredential{Spec: v1alpha1.SDCredentialSpec{
				ServiceAccountName: "billing", Disclosable: disclosable, BatchSize: 2, Decoys: v1alpha1.Decoys{Count: 2},
				Claims: &apiextensionsv1.JSON{Raw: []byte(`{"a b": 1.5, "roles": ["read"], "place": {"city": "Oslo"}}`)},
			}}
			if formatClaims[format] != nil {
				credential.Spec.Type = "t"
			}
			request, err := NewRequest(credential, Issuer{Name: "https://issuer.example", Format: format}, nil)
			if err != nil {
				t.Fatal(err)
			}
			entries, err := request.Sign(key, sdjwt.KeySet{key.Public()}, time.Unix(1e9, 0), nil)
			if err != nil {
				t.Fatal(err)
			}
			claims, hidden, err := ReadBack(entries, format)
			if err != nil || !reflect.DeepEqual(claims, request.Claims) || !reflect.DeepEqual(hidden, request.Hidden) {
				t.Errorf("%s: got %v and %v (%v), want %v and %v", format, claims, hidden, err, request.Claims, request.Hidden)
			}
			for name := range entries {
				if own := OwnEntries(map[string][]byte{name: {1}, name + ".bak": {1}, "ca.crt": {1}}); len(own) != 1 || own[name] == nil {
					t.Errorf("the entry %s is not told from others", name)
				}
			}
		}
	}
}
