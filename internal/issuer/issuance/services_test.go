package issuance_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func TestAServicesDefaultsFollowItsURL(t *testing.T) {
	for url, want := range map[string]services.Service{
		"https://payments.shop.svc:8080/v1":       {Audience: "https://payments.shop.svc", Proof: services.Connection, InCluster: true},
		"https://Payments.shop.svc.corp.internal": {Audience: "https://payments.shop.svc.corp.internal", Proof: services.Connection, InCluster: true},
		"http://payments.shop.svc":                {Audience: "http://payments.shop.svc", Proof: services.SingleUse, InCluster: true},
		"https://payments.shop.svc.cluster.local": {Audience: "https://payments.shop.svc.cluster.local", Proof: services.SingleUse},
		"https://payments.shop.svc.example.com":   {Audience: "https://payments.shop.svc.example.com", Proof: services.SingleUse},
		"https://payments.shop":                   {Audience: "https://payments.shop", Proof: services.SingleUse},
		"https://[::1]:8443":                      {Audience: "https://[::1]", Proof: services.SingleUse},
		"https://[::1]":                           {Audience: "https://[::1]", Proof: services.SingleUse},
	} {
		want.URL, want.Port, want.Header = url, 9001, services.PresentationHeader
		got := issuance.Services(&v1alpha1.SDCredentialSpec{Services: []v1alpha1.Service{{URL: url, Port: 9001}}}, "corp.internal")
		if diff := cmp.Diff([]services.Service{want}, got); diff != "" {
			t.Errorf("%s: %s", url, diff)
		}
	}
}

func TestWhatAServiceStatesStaysAndNoKeyMakesNoConnectionProof(t *testing.T) {
	const url = "https://a.b.svc"
	got := issuance.Services(&v1alpha1.SDCredentialSpec{Holder: v1alpha1.Holder{Binding: v1alpha1.BindingNone}, Services: []v1alpha1.Service{
		{URL: url, Port: 9001, Disclose: []string{"team"}, Audience: "a", Header: "Authorization"},
	}}, issuance.DefaultClusterDomain)
	want := services.Service{URL: url, Port: 9001, Disclose: []string{"team"}, Audience: "a", Header: "Authorization", Proof: services.SingleUse, InCluster: true}
	if diff := cmp.Diff([]services.Service{want}, got); diff != "" {
		t.Error(diff)
	}
}

func TestAPathThatTheCredentialLacksIsFoundInEveryFormat(t *testing.T) {
	for format, kind := range map[sdjwt.Format]string{
		sdjwt.FormatVC: "t", sdjwt.FormatVC2023: "t", sdjwt.FormatW3C: "t", sdjwt.FormatEBSI: "t", "sd-jwt": "", "sd-jwt-draft-06": "", "sd-jwt-draft-02": "",
	} {
		spec := v1alpha1.SDCredentialSpec{Type: kind, Claims: &apiextensionsv1.JSON{Raw: []byte(`{"team": "shop", "roles": ["read"]}`)}}
		request, err := issuance.NewRequest(&v1alpha1.SDCredential{Spec: spec}, issuance.Issuer{Name: "did:web:example.com", Format: format, HasStatus: true}, nil)
		if err != nil {
			t.Fatal(format, err)
		}
		list := []v1alpha1.Service{{Disclose: []string{"team", "roles[?@=='refund']", "exp"}}, {Disclose: []string{"taem"}}}
		if err := request.CheckServices(list[:1]); err != nil {
			t.Errorf("%s: %v", format, err)
		}
		if err := request.CheckServices(list); err == nil || !strings.HasPrefix(err.Error(), `spec.services[1].disclose: path "taem" matches no claim`) {
			t.Errorf("%s: %v", format, err)
		}
	}
}
