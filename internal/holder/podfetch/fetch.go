package podfetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	vci "github.com/sdjwt-operator/sdjwt-operator/internal/exchange/openid4vci"
	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// fetchTimeout outlasts the time for which a standby holds a connection.
const fetchTimeout = 30 * time.Second

// Fetched is a credential with the key that was made for it.
type Fetched struct {
	holder.Holding
	RenewAt time.Time

	revision string
}

// Fetch gets a new credential by the files in dir. It takes one member of a batch.
func Fetch(ctx context.Context, dir string, now func() time.Time) (*Fetched, error) {
	f, err := readFolder(dir)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	s := newSession(f)
	defer s.client.CloseIdleConnections()
	fetched, err := s.fetch(ctx, now)
	if err != nil {
		return nil, fmt.Errorf("fetching from %s: %w", f.issuer, err)
	}
	return fetched, nil
}

func (s *session) fetch(ctx context.Context, now func() time.Time) (*Fetched, error) {
	var metadata vci.IssuerMetadata
	if err := s.get(ctx, "https://"+s.issuer.Host+vci.IssuerMetadataPath+s.issuer.EscapedPath(), &metadata); err != nil {
		return nil, err
	}
	configurations := slices.Collect(maps.Keys(metadata.Configurations))
	if metadata.Issuer != s.issuer.String() || len(configurations) != 1 {
		return nil, errors.New("its metadata is another issuer's, or has not just one configuration")
	}

	var access vci.TokenResponse
	login := url.Values{"grant_type": {vci.GrantType}, "client_assertion_type": {vci.AssertionType}, "client_assertion": {s.token}}
	if err := s.postForm(ctx, s.server.JoinPath(vci.TokenPath).String(), login, &access); err != nil {
		return nil, err
	}
	var nonce vci.NonceResponse
	if err := s.postForm(ctx, metadata.NonceEndpoint, nil, &nonce); err != nil {
		return nil, err
	}

	key, proof, err := prove(metadata.Issuer, nonce.Nonce, now())
	if err != nil {
		return nil, err
	}
	request := vci.CredentialRequest{ConfigurationID: configurations[0], Proofs: map[string][]string{vci.ProofType: {proof}}}
	var response vci.CredentialResponse
	if err := s.postJSON(ctx, metadata.CredentialEndpoint, access.AccessToken, request, &response); err != nil {
		return nil, err
	}
	fetched, err := receive(response, key, now())
	if err != nil {
		return nil, fmt.Errorf("the credential that it gave: %w", err)
	}
	fetched.revision = s.revision
	return fetched, nil
}

// prove makes a key, and the proof that this process has it.
func prove(issuer, nonce string, now time.Time) (key *sdjwt.PrivateKey, proof string, err error) {
	if key, err = sdjwt.GenerateKey(sdjwt.ES256); err != nil {
		return nil, "", err
	}
	jwk, err := jose.PublicJWK(key.Signer.Public())
	if err != nil {
		return nil, "", err
	}
	proof, err = jose.SignJWT(string(key.Algorithm), key.Signer,
		map[string]any{"typ": vci.ProofTyp, "jwk": jwk}, map[string]any{"aud": issuer, "iat": now.Unix(), "nonce": nonce})
	return key, proof, err
}

// receive leaves the signature unchecked, since the issuer's keys could only come over the
// same connection.
func receive(response vci.CredentialResponse, key *sdjwt.PrivateKey, now time.Time) (*Fetched, error) {
	if len(response.Credentials) != 1 {
		return nil, fmt.Errorf("there are %d for one key", len(response.Credentials))
	}
	token := response.Credentials[0].Credential
	credential, err := sdjwt.ReceiveUnverified(token, sdjwt.FormatVC)
	if err != nil {
		return nil, err
	}
	fetched := &Fetched{Holding: holder.NewHolding(token, credential)}
	fetched.Key = key
	if !now.Before(fetched.ExpiresAt) {
		return nil, sdjwt.Expired.Errorf("it has no exp, or has expired already; check this node's clock")
	}
	fetched.RenewAt = renewalTime(now, fetched.ExpiresAt, time.Duration(max(response.RenewBefore, 0))*time.Second)
	return fetched, holder.CheckKey(credential, key)
}

// renewalTime is ahead of expiry by renewBefore and up to a fifth more, so that pods which
// started together drift apart. Whatever the clocks say, it leaves a pause between fetches.
func renewalTime(now, expiresAt time.Time, renewBefore time.Duration) time.Time {
	left := expiresAt.Sub(now)
	ahead := min(cmp.Or(max(renewBefore, 0), left/3), left/8*5)
	return expiresAt.Add(-ahead - rand.N(ahead/5+1))
}
