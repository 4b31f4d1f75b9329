package statuslist_test

import (
	"bytes"
	"compress/zlib"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/encoding/jose"
	"github.com/sdjwt-operator/sdjwt-operator/internal/exchange/statuslist"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/vectors"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

const uri = "https://issuer.example/status/1"

var (
	now  = time.Unix(1_800_000_000, 0)
	key  = must(sdjwt.GenerateKey(sdjwt.ES256))
	keys = sdjwt.KeySet{key.Public()}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantUnknown(t testing.TB, err error, text string) {
	t.Helper()
	if !errors.Is(err, sdjwt.StatusUnknown) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want StatusUnknown with %q", err, text)
	}
}

// deflate returns the lst of these chunks.
func deflate(chunks ...[]byte) string {
	var out bytes.Buffer
	writer := must(zlib.NewWriterLevel(&out, zlib.BestSpeed))
	for _, chunk := range chunks {
		must(writer.Write(chunk))
	}
	must(0, writer.Close())
	return jose.Encode(out.Bytes())
}

func TestPublicVectors(t *testing.T) {
	var lists []struct {
		Name, Lst  string
		Bits, Size int
		Statuses   map[int]statuslist.Status
	}
	if err := json.Unmarshal(must(os.ReadFile(filepath.Join(vectors.Dir(t), "status-lists.json"))), &lists); err != nil || len(lists) == 0 {
		t.Fatalf("no vectors (%v)", err)
	}
	for _, v := range lists {
		list := must(statuslist.Decode(v.Bits, v.Lst))
		if list.Len() != v.Size {
			t.Fatalf("%s: %d entries, want %d", v.Name, list.Len(), v.Size)
		}
		for i := range v.Size {
			if list.Get(i) != v.Statuses[i] {
				t.Fatalf("%s: entry %d is %d, want %d", v.Name, i, list.Get(i), v.Statuses[i])
			}
		}
	}
}

func TestEntriesArePackedFromTheLowestBit(t *testing.T) {
	list := statuslist.New(5)
	list.Set(0, statuslist.Suspended)
	list.Set(0, statuslist.Revoked)
	list.Set(3, statuslist.Suspended)
	list.Set(4, 3)
	if want := must(statuslist.Decode(2, deflate([]byte{0b10_00_00_01, 0b11}))); list.Encode() != want.Encode() {
		t.Error("the bytes differ")
	}
	for index, want := range map[int]error{
		0: sdjwt.Revoked, 1: nil, 3: sdjwt.Suspended, 4: sdjwt.StatusUnknown, 7: nil, 8: sdjwt.StatusUnknown, -1: sdjwt.StatusUnknown,
	} {
		if err := list.Check(index); !errors.Is(err, want) {
			t.Errorf("entry %d: got %v, want %v", index, err, want)
		}
	}
}

// bomb is a list of 256 MiB.
func bomb() string {
	chunk := make([]byte, 1<<20)
	var chunks [][]byte
	for range 256 {
		chunks = append(chunks, chunk)
	}
	return deflate(chunks...)
}

func TestInflationStopsAtTheLimit(t *testing.T) {
	full := make([]byte, statuslist.MaxSize)
	if list, err := statuslist.Decode(8, deflate(full)); err != nil || list.Size() != statuslist.MaxSize {
		t.Errorf("at the limit: %v", err)
	}
	_, err := statuslist.Decode(8, deflate(full, []byte{0}))
	wantUnknown(t, err, "16 MiB")

	lst := bomb()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err = statuslist.Decode(8, lst)
	runtime.ReadMemStats(&after)
	wantUnknown(t, err, "16 MiB")
	if used := after.TotalAlloc - before.TotalAlloc; used > statuslist.MaxSize {
		t.Errorf("refusing took %d bytes", used)
	}
}

func TestASignedListHoldsForItsAddressAndTime(t *testing.T) {
	signed := statuslist.Token{List: statuslist.New(8), URI: uri, IssuedAt: now, NotBefore: now, ExpiresAt: now.Add(time.Hour), TTL: time.Minute}
	signed.Set(2, statuslist.Revoked)
	token := must(statuslist.Parse(must(signed.Sign(key)), keys))
	if token.TTL != time.Minute || !token.IssuedAt.Equal(now) || token.Key.ID != key.ID {
		t.Errorf("got %+v", token)
	}
	entry, end := sdjwt.StatusReference{URI: uri, Index: 1}, now.Add(time.Hour+time.Minute)
	for _, at := range []time.Time{now.Add(-time.Minute), end.Add(-time.Second)} {
		if err := token.Check(entry, at, time.Minute); err != nil {
			t.Error(err)
		}
	}
	wantUnknown(t, token.Check(entry, end, time.Minute), "expired")
	wantUnknown(t, token.Check(entry, now.Add(-time.Second), 0), "not valid yet")
	wantUnknown(t, token.Check(sdjwt.StatusReference{URI: uri + "0"}, now, 0), "sub")
	if err := token.Check(sdjwt.StatusReference{URI: uri, Index: 2}, now, 0); !errors.Is(err, sdjwt.Revoked) {
		t.Errorf("got %v", err)
	}
}

func TestParseRefuses(t *testing.T) {
	type object = map[string]any
	lst := deflate([]byte{0})
	sign := func(signer *sdjwt.PrivateKey, typ string, changes object) string {
		payload := object{"sub": uri, "iat": 1, "status_list": object{"bits": 1, "lst": lst}}
		maps.Copy(payload, changes)
		return must(jose.SignJWT("ES256", signer.Signer, object{"typ": typ}, payload))
	}
	with := func(name string, value any) string { return sign(key, "statuslist+jwt", object{name: value}) }
	must(statuslist.Parse(with("ttl", 1), keys))
	for token, want := range map[string]string{
		"junk":                      "not a JWT",
		sign(key, "dc+sd-jwt", nil): "typ",
		sign(must(sdjwt.GenerateKey(sdjwt.ES256)), "statuslist+jwt", nil):      "not signed",
		jose.Encode([]byte(`{"alg":"none","typ":"statuslist+jwt"}`)) + ".e30.": "not signed",
		with("iat", nil):    "iat",
		with("exp", "soon"): "exp",
		with("ttl", 0):      "ttl",
		with("status_list", object{"bits": 3, "lst": lst}):              "bits",
		with("status_list", object{"bits": 1.5, "lst": lst}):            "bits",
		with("status_list", object{"bits": 1, "lst": lst[:len(lst)-4]}): "zlib",
		with("status_list", object{"bits": 1}):                          "zlib",
	} {
		_, err := statuslist.Parse(token, keys)
		wantUnknown(t, err, want)
	}
}

// FuzzStatusList checks that a signed payload is refused as StatusUnknown, or says the
// same when it is signed again.
func FuzzStatusList(f *testing.F) {
	f.Add(`"iat":1,"exp":9,"ttl":5,"sub":"a"`, 2, must(jose.Decode(deflate([]byte{0xc9, 0x44}))), 1)
	signer := must(sdjwt.GenerateKey(sdjwt.EdDSA))
	trusted := sdjwt.KeySet{signer.Public()}
	f.Fuzz(func(t *testing.T, claims string, bits int, lst []byte, index int) {
		list := must(json.Marshal(map[string]any{"bits": bits, "lst": jose.Encode(lst)}))
		text := jose.Encode([]byte(`{"alg":"EdDSA","typ":"statuslist+jwt"}`)) + "." + jose.Encode([]byte(`{`+claims+`,"status_list":`+string(list)+`}`))
		token, err := statuslist.Parse(text+"."+jose.Encode(must(jose.Sign("EdDSA", signer.Signer, []byte(text)))), trusted)
		if err != nil {
			wantUnknown(t, err, "")
			return
		}
		again, entry := must(statuslist.Parse(must(token.Sign(signer)), trusted)), sdjwt.StatusReference{URI: "a", Index: index}
		first, second := token.Check(entry, time.Unix(5, 0), 0), again.Check(entry, time.Unix(5, 0), 0)
		if again.Len() != token.Len() || !errors.Is(second, errors.Unwrap(first)) {
			t.Fatalf("%v became %v", first, second)
		}
	})
}

func BenchmarkRefuse(b *testing.B) {
	lst := bomb()
	b.Run("status list of 256 MiB", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, err := statuslist.Decode(8, lst)
			wantUnknown(b, err, "16 MiB")
		}
	})
}
