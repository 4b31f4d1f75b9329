package sdjwt_test

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// outcome is all that a verifier learns of a token. It then wrecks the claims, as a
// careless caller might.
func outcome(cache *sdjwt.ParseCache, text string, format sdjwt.Format, o sdjwt.VerifyOptions) string {
	token, err := cache.Parse(text, format)
	if err != nil {
		return "unparsed: " + err.Error()
	}
	v, err := token.Verify(o)
	if err != nil {
		return fmt.Sprint(token.Issuer(), token.KeyID(), err)
	}
	defer wreck(v.Claims)
	nonce := ""
	if v.Binding != nil {
		nonce = v.Binding.Nonce + must(v.Binding.Holder.Thumbprint())
	}
	return fmt.Sprint("valid: ", toJSON(v.Claims), v.Issuer, v.Types, v.ExpiresAt, v.Status, nonce)
}

func wreck(value any) {
	switch v := value.(type) {
	case map[string]any:
		for name, member := range v {
			wreck(member)
			v[name] = "wrecked"
		}
	case []any:
		for i, element := range v {
			wreck(element)
			v[i] = "wrecked"
		}
	}
}

// spoil returns a token as it is, or with its end or one byte changed.
func spoil(t *rapid.T, token, other string) string {
	start := token[:strings.LastIndexByte(token, '~')+1]
	switch at := rapid.IntRange(0, len(token)-1).Draw(t, "at"); rapid.IntRange(0, 9).Draw(t, "change") {
	case 5:
		return start + other[strings.LastIndexByte(other, '~')+1:]
	case 6:
		return start
	case 7:
		return start + rapid.SampledFrom([]string{"a", ".", "a.b.c", "~", " "}).Draw(t, "end")
	case 8:
		return strings.TrimSuffix(start, "~")
	case 9:
		return token[:at] + rapid.SampledFrom([]string{"", "A", "~", "."}).Draw(t, "byte") + token[at+1:]
	}
	return token
}

func TestAParseCacheChangesNoOutcome(t *testing.T) {
	seedProperties(t)
	changes := []func(*sdjwt.VerifyOptions){
		func(*sdjwt.VerifyOptions) {},
		func(o *sdjwt.VerifyOptions) { o.KeyBinding = sdjwt.KeyBinding{NotRequired: true} },
		func(o *sdjwt.VerifyOptions) { o.KeyBinding.Nonce = "other" },
		func(o *sdjwt.VerifyOptions) { o.Audience = "other" },
		func(o *sdjwt.VerifyOptions) { o.Now = o.Now.Add(10 * time.Minute) },
		func(o *sdjwt.VerifyOptions) { o.Now = o.Now.AddDate(10, 0, 0) },
		func(o *sdjwt.VerifyOptions) { o.Keys = sdjwt.KeySet{fixedKey(99).Public()} },
		func(o *sdjwt.VerifyOptions) { o.Typ = []string{"other"} },
		func(o *sdjwt.VerifyOptions) {
			o.CheckStatus = func(sdjwt.StatusReference) error { return sdjwt.Revoked }
		},
	}
	passes := 0
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SampledFrom(variants()).Draw(t, "variant")
		root := &model{path: "data"}
		root.draw(t, 3, v.format == sdjwt.FormatDraft02, true)
		all, _ := root.seen(true)
		i := issueOptions(v.format, root.paths(func(m *model) bool { return m.hidden })...)
		i.Serialization, i.Status = v.serialization, &sdjwt.StatusReference{URI: "https://issuer.example/list", Index: 1}
		credential := receive(must(sdjwt.Issue(sdjwt.Claims{"data": all}, v.format, i)), v.format)
		var tokens []string
		for _, p := range []sdjwt.PresentOptions{presentOptions(root.paths(isSelected)...), presentOptions()} {
			p.Envelope = v.envelope
			tokens = append(tokens, must(credential.Present(p)))
		}

		parsed, signatures := sdjwt.NewParseCache(10<<20), sdjwt.NewSignatureCache(10)
		for step := range 8 {
			token, format, o := tokens[step%2], v.format, bound()
			o.CheckStatus = func(sdjwt.StatusReference) error { return nil }
			if step >= 2 { // both are known by now
				token = spoil(t, token, tokens[1-step%2])
				format = rapid.SampledFrom([]sdjwt.Format{format, format, sdjwt.FormatSDJWT, sdjwt.FormatDraft06}).Draw(t, "format")
				rapid.SampledFrom(changes).Draw(t, "options")(&o)
			}
			want := outcome(nil, token, format, o)
			o.Cache = signatures
			if diff := cmp.Diff(want, outcome(parsed, token, format, o)); diff != "" {
				t.Fatalf("step %d (-without +with):\n%s", step, diff)
			}
			if step >= 2 && strings.HasPrefix(want, "valid") {
				passes++
			}
		}
	})
	if passes == 0 {
		t.Error("no known token was valid")
	}
}

// isKnown tells by the work that parsing takes.
func isKnown(cache *sdjwt.ParseCache, token string) bool {
	return testing.AllocsPerRun(5, func() { must(cache.Parse(token, sdjwt.FormatSDJWT)) }) <= 2
}

func TestAParseCacheKeepsOnlyWhatATrustedKeySigned(t *testing.T) {
	cache, token, untrusting := sdjwt.NewParseCache(10<<20), forge(plainHeader, `{"a":{"b":[1]}}`), unbound()
	untrusting.Keys = sdjwt.KeySet{fixedKey(99).Public()}
	if outcome(cache, token, sdjwt.FormatSDJWT, untrusting); isKnown(cache, token) {
		t.Error("a token that anyone can make was kept")
	}
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() {
			for range 20 {
				if got := outcome(cache, token, sdjwt.FormatSDJWT, unbound()); !strings.Contains(got, `{"a":{"b":[1]}}`) {
					t.Errorf("got %s", got)
				}
			}
		})
	}
	if callers.Wait(); !isKnown(cache, token) {
		t.Error("a token that verified was not kept")
	}
}

func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools are emptied in two steps
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestAParseCacheStaysWithinItsBytes(t *testing.T) {
	const room = 4 << 20
	nested := strings.Repeat(`{"a":`, 40) + "1" + strings.Repeat("}", 40)
	digests := make([]string, 1500)
	for i := range digests {
		digests[i] = fmt.Sprintf(`"%d"`, i)
	}
	for name, shape := range map[string]struct{ header, members string }{
		"small":             {plainHeader, `"a":1`},
		"nested":            {plainHeader, `"a":` + nested},
		"a nested header":   {`{"alg":"ES256","a":` + nested + `}`, `"a":1`},
		"a long text":       {plainHeader, `"a":"` + strings.Repeat("x", 1900) + `"`},
		"withheld members":  {plainHeader, `"_sd":[` + strings.Join(digests, ",") + `]`},
		"withheld elements": {plainHeader, `"a":[{"...":` + strings.Join(digests[:600], `},{"...":`) + `}]`},
	} {
		var tokens []string
		for text := 0; text < room && len(tokens) < 2500; text += len(tokens[0]) {
			tokens = append(tokens, forge(shape.header, fmt.Sprintf(`{"n":%d,%s}`, len(tokens), shape.members)))
		}
		before, cache := liveBytes(), sdjwt.NewParseCache(room)
		for _, token := range append(tokens, slices.Repeat(tokens[len(tokens)-1:], 8)...) {
			padded := token + strings.Repeat(" ", 10<<10)
			must(must(cache.Parse(padded[:len(token)], sdjwt.FormatSDJWT)).Verify(unbound()))
		}
		if held, first, last := liveBytes()-before, isKnown(cache, tokens[0]), isKnown(cache, tokens[len(tokens)-1]); held > room || first || !last {
			t.Errorf("%s: %d bytes are held; the first token is known: %v; the last: %v", name, held, first, last)
		}
	}
}

func TestAParseCacheServesSomeOfMoreCallersThanFit(t *testing.T) {
	cache, tokens, hits := sdjwt.NewParseCache(1<<20), make([]string, 1000), 0
	for round := range 2 {
		for i := range tokens {
			if round == 0 {
				tokens[i] = forge(plainHeader, fmt.Sprintf(`{"n":%d}`, i))
			} else if isKnown(cache, tokens[i]) {
				hits++
			}
			must(must(cache.Parse(tokens[i], sdjwt.FormatSDJWT)).Verify(unbound()))
		}
	}
	if hits < 200 || hits == len(tokens) {
		t.Errorf("%d of %d callers were known in their second turn", hits, len(tokens))
	}
}
