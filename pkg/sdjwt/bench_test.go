//go:build unix

package sdjwt_test

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/asn1"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// section52 returns the presentation of RFC 9901, 5.2, or one of its shape if there
// are no vectors.
func section52(b *testing.B) (string, sdjwt.VerifyOptions) {
	if os.Getenv("SDJWT_VECTORS") != "" {
		v := vectors.Load(b, "specs/rfc9901-5.2-kb")[0]
		return v.Token(), vectorOptions(b, v)
	}
	claims := object(`{"first_name":"Kari","second_name":"Nordmann","mail":"kari@example.com","phone":"+47 5555 0100",
		"phone_checked":true,"born":"1980-01-01","changed_at":1700000000,"countries":["NO","SE"],
		"address":{"street_and_number":"1 Example Road","town_name":"Exampleton","county":"Example","country":"NO"}}`)
	o := issueOptions(sdjwt.FormatSDJWT, "*", "countries[*]")
	o.Subject, o.Typ, o.Plain = "user_1", "example+sd-jwt", []string{"sub", "iat", "countries"}
	return present(claims, sdjwt.FormatSDJWT, o, presentOptions("first_name", "second_name", "address", "countries[0]")), bound()
}

// bareCheck returns a check of a JWT's ES256 signature that only hashes and verifies.
func bareCheck(b *testing.B, jwt string, key sdjwt.PublicKey) func() {
	dot := strings.LastIndexByte(jwt, '.')
	signed, raw := []byte(jwt[:dot]), must(jose.Decode(jwt[dot+1:]))
	signature := must(asn1.Marshal([]*big.Int{new(big.Int).SetBytes(raw[:32]), new(big.Int).SetBytes(raw[32:])}))
	return func() {
		if sum := sha256.Sum256(signed); !ecdsa.VerifyASN1(key.Key.(*ecdsa.PublicKey), sum[:], signature) {
			b.Fatal("the floor's signature does not match")
		}
	}
}

// rounds is enough work for a garbage collection, so that a median leaves none out.
const rounds = 400

// cpuTime returns the nanoseconds that work takes in all threads. Unlike the wall
// clock, it does not count the turns of other processes.
func cpuTime(work func()) float64 {
	used := func() int64 {
		var usage syscall.Rusage
		must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	start := used()
	for range rounds {
		work()
	}
	return float64(used()-start) / rounds
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

// beside times floor and work in turns, and reports medians, so that a busy machine
// slows both alike.
func beside(b *testing.B, floor, work func()) {
	var floors, works, ratios []float64
	for b.Loop() {
		f, w := cpuTime(floor), cpuTime(work)
		floors, works, ratios = append(floors, f), append(works, w), append(ratios, w/f)
	}
	b.ReportMetric(median(works), "ns/op")
	b.ReportMetric(median(floors), "floor-ns/op")
	b.ReportMetric(median(ratios), "x-floor")
}

func verifier(b *testing.B, token string, o sdjwt.VerifyOptions) func() {
	return func() {
		if _, err := sdjwt.Verify(token, sdjwt.FormatSDJWT, o); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkVerify(b *testing.B) {
	token, o := section52(b)
	v, parts := must(sdjwt.Verify(token, sdjwt.FormatSDJWT, o)), strings.Split(token, "~")
	first, second := bareCheck(b, parts[0], v.Key), bareCheck(b, parts[len(parts)-1], v.Binding.Holder)
	floor := func() { first(); second() }

	b.Run("first seen", func(b *testing.B) { beside(b, floor, verifier(b, token, o)) })
	// The cache holds nothing of a key binding, so each round checks this one as new.
	o.Cache = sdjwt.NewSignatureCache(1)
	parsed := sdjwt.NewParseCache(10 << 20)
	b.Run("known credential", func(b *testing.B) {
		beside(b, floor, func() { must(must(parsed.Parse(token, sdjwt.FormatSDJWT)).Verify(o)) })
	})
	b.Run("npm @sd-jwt/core", func(b *testing.B) { peer(b, floor, token, o) })
}

// peer runs the script that SDJWT_PEER names, between two timings of the floor.
func peer(b *testing.B, floor func(), token string, o sdjwt.VerifyOptions) {
	script := os.Getenv("SDJWT_PEER")
	if script == "" {
		b.Skip("skipped: test/bench/peers/run.sh runs the peer")
	}
	var floors []float64
	timeFloor := func() {
		for range 5 {
			floors = append(floors, cpuTime(floor))
		}
	}
	node := exec.Command("node", script)
	node.Stderr, node.Stdin = os.Stderr, strings.NewReader(toJSON(map[string]any{
		"presentation": token, "issuerKey": o.Keys[0], "audience": o.Audience, "nonce": o.KeyBinding.Nonce, "now": o.Now.Unix(),
	}))
	timeFloor()
	work := must(strconv.ParseFloat(strings.TrimSpace(string(must(node.Output()))), 64))
	timeFloor()
	b.ReportMetric(work, "ns/op")
	b.ReportMetric(median(floors), "floor-ns/op")
	b.ReportMetric(work/median(floors), "x-floor")
}

func BenchmarkGrowth(b *testing.B) {
	const format = sdjwt.FormatSDJWT
	o := issueOptions(format, "*")
	o.Plain = []string{"iat"}
	for _, step := range []string{"issue", "present", "verify"} {
		for _, n := range []int{50, 500, 5000} {
			b.Run(fmt.Sprintf("%s %d", step, n), func(b *testing.B) {
				claims := flatClaims(n)
				issued := must(sdjwt.Issue(claims, format, o))
				work := map[string]func(){
					"issue":   func() { must(sdjwt.Issue(claims, format, o)) },
					"present": func() { must(receive(issued, format).Present(presentOptions("*"))) },
					"verify":  verifier(b, present(claims, format, o, presentOptions("*")), bound()),
				}[step]
				b.ReportAllocs()
				for b.Loop() {
					work()
				}
				b.ReportMetric(float64(n), "disclosures")
			})
		}
	}
}

func BenchmarkRefuse(b *testing.B) {
	for _, limit := range tokenLimits() {
		b.Run(limit.name, func(b *testing.B) {
			o := unbound()
			b.ReportAllocs()
			for b.Loop() {
				wantRefusal(b, verdict(limit.past, sdjwt.FormatSDJWT, o), sdjwt.LimitExceeded, limit.text)
			}
		})
	}
}
