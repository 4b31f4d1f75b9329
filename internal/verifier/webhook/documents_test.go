package webhook

import (
	"net/http"
	"strings"
	"testing"
)

func TestAStatusListOfAnEarlierTimeIsNotImplemented(t *testing.T) {
	f := newFixture(t)
	for query, want := range map[string]int{
		"?time=1700000000": http.StatusNotImplemented, "?a=b&time=": http.StatusNotImplemented,
		"": http.StatusOK, "?runtime=1700000000": http.StatusOK,
	} {
		response := f.serve(newRequest("GET /v1/status/shop/corp-0"+query, ""))
		if response.Code != want || strings.HasPrefix(response.Body.String(), "ey") != (want == http.StatusOK) {
			t.Errorf("%q: %d %s", query, response.Code, response.Body)
		}
	}
}
