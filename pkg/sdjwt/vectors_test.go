package sdjwt_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jsonvalue"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

func vectorOptions(t testing.TB, v vectors.Vector) sdjwt.VerifyOptions {
	t.Helper()
	o := sdjwt.VerifyOptions{Now: time.Unix(v.Now, 0), IgnoreStatus: true, KeyBinding: sdjwt.KeyBinding{NotRequired: true}}
	if err := json.Unmarshal(v.IssuerJWKS, &o.Keys); err != nil {
		t.Fatal(err)
	}
	if v.KeyBinding != nil {
		o.Audience, o.KeyBinding = v.KeyBinding.Audience, sdjwt.KeyBinding{Nonce: v.KeyBinding.Nonce}
	}
	return o
}

func checkVector(t *testing.T, v vectors.Vector, format sdjwt.Format) *sdjwt.Verified {
	t.Helper()
	got, err := sdjwt.Verify(v.Token(), format, vectorOptions(t, v))
	if err != nil {
		t.Fatal(err)
	}
	want, err := jsonvalue.ParseObject(v.Expected)
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want, got.Claims); diff != "" {
		t.Error(diff)
	}
	return got
}

func TestPublicVectorsGiveTheirPayload(t *testing.T) {
	for _, v := range vectors.Load(t, "*/*") {
		t.Run(v.Name, func(t *testing.T) { checkVector(t, v, v.Format) })
	}
}

func TestAppendixA4VerifiesAsAW3CCredential(t *testing.T) {
	for _, v := range vectors.Load(t, "specs/rfc9901-a4-*") {
		got := checkVector(t, v, sdjwt.FormatW3C)
		if got.Issuer != "https://example.com/issuer" || !got.ExpiresAt.Equal(time.Date(2028, 2, 8, 11, 1, 59, 0, time.UTC)) {
			t.Errorf("issuer %q, expiry %v", got.Issuer, got.ExpiresAt)
		}
	}
}
