package podendpoint

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
)

const (
	accessLife   = 5 * time.Minute
	maxTokenBody = 32 << 10
)

// token gives an access token for a pod's own.
func (e *Endpoint) token(r *http.Request) (*vci.TokenResponse, error) {
	form, err := readTokenForm(r)
	if err != nil {
		return nil, err
	}
	assertion := form.Get("client_assertion")
	if err := checkAudience(assertion, e.URL); err != nil {
		return nil, err
	}
	if err := e.limits.login(assertion, e.Now()); err != nil {
		return nil, err
	}
	who, err := e.attestor.review(r.Context(), assertion)
	if err != nil {
		return nil, err
	}
	if form.Has("client_id") && form.Get("client_id") != who.clientID() {
		return nil, refuse(vci.InvalidClient, "client_id must be the token's sub, or be left out")
	}
	if _, err := e.attestor.pod(r.Context(), who, vci.InvalidClient); err != nil {
		return nil, err
	}
	content, err := json.Marshal(who)
	return &vci.TokenResponse{
		AccessToken: e.sealer.seal(forAccess, content, e.Now().Add(accessLife)), TokenType: "Bearer", ExpiresIn: int(accessLife / time.Second),
		Scope: vci.Scope,
	}, err
}

func readTokenForm(r *http.Request) (url.Values, error) {
	body, err := readBody(r, "application/x-www-form-urlencoded", maxTokenBody, vci.InvalidRequest)
	if err != nil {
		return nil, err
	}
	form, err := url.ParseQuery(string(body))
	if err != nil {
		return nil, refuse(vci.InvalidRequest, "the body is not a form")
	}
	for name, values := range form {
		if len(values) > 1 && name != "resource" { // RFC 8707 lets that one repeat
			return nil, refuse(vci.InvalidRequest, "a parameter is repeated")
		}
		if values[0] == "" {
			delete(form, name)
		}
	}
	switch {
	case !form.Has("grant_type"):
		return nil, refuse(vci.InvalidRequest, "grant_type is missing")
	case form.Get("grant_type") != vci.GrantType:
		return nil, refuse(vci.UnsupportedGrantType, "grant_type must be %s", vci.GrantType)
	case form.Get("client_assertion_type") != vci.AssertionType || !form.Has("client_assertion"):
		return nil, refuse(vci.InvalidClient, "give the pod's token as client_assertion, with the client_assertion_type %s", vci.AssertionType)
	}
	return form, nil
}

// bearer returns whom a request's access token was given to.
func (e *Endpoint) bearer(r *http.Request) (who identity, _ error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	content, ok := e.sealer.open(forAccess, token, e.Now())
	if !ok || !strings.EqualFold(scheme, "Bearer") || len(r.Header.Values("Authorization")) != 1 {
		return who, refuse(vci.InvalidToken, "the access token is missing, has expired, or is from before a change of leader; get a new one")
	}
	err := json.Unmarshal(content, &who)
	return who, err
}
