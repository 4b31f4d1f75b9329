package webhook

import (
	"encoding/json"
	"testing"
)

func FuzzARequestMeansWhatEncodingJSONReads(f *testing.F) {
	for _, seed := range []string{
		`{"presentation":"a~"}`, `{"presentation":{"payload":"a"},"nonce":"\u006e"}`, `{"presentation":"a~","Nonce":"n"}`,
		`{"presentation":"a~","nonce":null}`, `{"nonce":"n","presentation":"a~","nonce":""}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		request, err := readVerifyRequest("application/json", body)
		if err != nil {
			return
		}
		var want struct{ Presentation, Nonce json.RawMessage }
		if err := json.Unmarshal(body, &want); err != nil {
			t.Fatal(err)
		}
		var presentation, nonce string
		if json.Unmarshal(want.Presentation, &presentation) == nil && request.Presentation != presentation {
			t.Fatalf("the presentation is %q, want %q", request.Presentation, presentation)
		}
		if given := json.Unmarshal(want.Nonce, &nonce) == nil; request.Nonce != nonce || given == (nonce == "") {
			t.Fatalf("the nonce is %q, want %s", request.Nonce, want.Nonce)
		}
	})
}
