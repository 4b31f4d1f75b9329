package services_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/services"
)

// layout1 is a stored layout. Never edit it.
const layout1 = `{"version":1,"services":[{"url":"https://payments.shop.svc:8080","port":9001,"disclose":["team"],` +
	`"audience":"https://payments.shop.svc","proof":"Connection","header":"SDJWT-Presentation","inCluster":true}]}`

func TestVersion1OpensWhole(t *testing.T) {
	got, err := services.Parse([]byte(layout1))
	want := []services.Service{{
		URL: "https://payments.shop.svc:8080", Port: 9001, Disclose: []string{"team"}, Audience: "https://payments.shop.svc",
		Proof: services.Connection, Header: services.PresentationHeader, InCluster: true,
	}}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestAnotherLayoutIsRefused(t *testing.T) {
	for text, want := range map[string]string{`{"version":2}`: "upgrade the sidecar", `[]`: "no list of services"} {
		if _, err := services.Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}

func FuzzWhatIsReadIsWrittenAlike(f *testing.F) {
	f.Add([]byte(layout1))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := services.Parse(data)
		if err != nil {
			return
		}
		written, _ := services.Marshal(list)
		if again, err := services.Parse(written); err != nil || !cmp.Equal(list, again, cmpopts.EquateEmpty()) {
			t.Errorf("%v became %v, %v", list, again, err)
		}
	})
}
