package sdjwt_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// An issuer signs two claims, the holder shows one, and the verifier sees only that.
func Example() {
	now := time.Now()
	issuer, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		log.Fatal(err)
	}
	holder, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		log.Fatal(err)
	}
	issuerKeys, holderPublic := sdjwt.KeySet{issuer.Public()}, holder.Public()

	issued, err := sdjwt.Issue(sdjwt.Claims{"team": "shop", "budget": 5000}, sdjwt.FormatVC, sdjwt.IssueOptions{
		Key: issuer, Issuer: "https://issuer.example", Type: "https://example.com/workload",
		IssuedAt: now, ExpiresAt: now.Add(time.Hour), Holder: &holderPublic, Disclosable: []string{"*"},
	})
	if err != nil {
		log.Fatal(err)
	}

	credential, err := sdjwt.Receive(issued, sdjwt.FormatVC, sdjwt.ReceiveOptions{Keys: issuerKeys, Now: now})
	if err != nil {
		log.Fatal(err)
	}
	presentation, err := credential.Present(sdjwt.PresentOptions{
		Disclose: []string{"team"}, Key: holder, Audience: "https://payments.example", Nonce: "from the verifier", Now: now,
	})
	if err != nil {
		log.Fatal(err)
	}

	verified, err := sdjwt.Verify(presentation, sdjwt.FormatVC, sdjwt.VerifyOptions{
		Keys: issuerKeys, Now: now, Audience: "https://payments.example", KeyBinding: sdjwt.KeyBinding{Nonce: "from the verifier"},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(verified.Claims["team"], verified.Claims["budget"])
	// Output: shop <nil>
}

// Each refusal has a reason that a program can act on.
func ExampleVerify_refusal() {
	issuer, err := sdjwt.GenerateKey(sdjwt.EdDSA)
	if err != nil {
		log.Fatal(err)
	}
	end := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	token, err := sdjwt.Issue(nil, sdjwt.FormatSDJWT, sdjwt.IssueOptions{Key: issuer, ExpiresAt: end})
	if err != nil {
		log.Fatal(err)
	}

	_, err = sdjwt.Verify(token, sdjwt.FormatSDJWT, sdjwt.VerifyOptions{
		Keys: sdjwt.KeySet{issuer.Public()}, Now: end, KeyBinding: sdjwt.KeyBinding{NotRequired: true},
	})
	fmt.Println(errors.Is(err, sdjwt.Expired))
	fmt.Println(err)
	// Output:
	// true
	// Expired: the credential expired at 2030-01-01T00:00:00Z
}

func ExampleHiddenPaths() {
	claims := sdjwt.Claims{"address": sdjwt.Claims{"city": "Oslo", "country": "NO"}, "roles": []string{"read", "refund"}}
	fmt.Println(sdjwt.HiddenPaths(claims, sdjwt.FormatSDJWT, sdjwt.IssueOptions{
		Disclosable: []string{"address.*", "roles[?@=='refund']"},
		Plain:       []string{"address.country"},
	}))
	// Output: [address.city roles[1]] <nil>
}

func ExampleEncrypt() {
	verifier, err := sdjwt.GenerateKey(sdjwt.ES256)
	if err != nil {
		log.Fatal(err)
	}
	sealed, err := sdjwt.Encrypt("a presentation", verifier.Public())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sdjwt.Decrypt(sealed, verifier))
	// Output: a presentation <nil>
}
