package verdict

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sdjwt-operator/sdjwt-operator/internal/verifier/policy"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// A logBuffer is written by the timer that ends a period too.
type logBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func newRecorder() (*Recorder, *prometheus.Registry, *logBuffer) {
	registry, log := prometheus.NewRegistry(), new(logBuffer)
	return NewRecorder(registry, slog.New(slog.NewJSONHandler(log, nil))), registry, log
}

func refused(reason sdjwt.Reason, peer string) Verdict {
	return Verdict{Namespace: "shop", Policy: "p", Origin: Origin{Door: Guard, Peer: AddrOf(peer)}, Refusal: &sdjwt.Error{Reason: reason, Message: "at 2031"}}
}

type line struct {
	Msg, Reason, Peer, Path, Method string
	Claims                          map[string]string
	Count                           int
}

func linesOf(t testing.TB, log *logBuffer) (lines []line) {
	log.Lock()
	defer log.Unlock()
	for text := range strings.Lines(log.String()) {
		var l line
		if err := json.Unmarshal([]byte(text), &l); err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		lines = append(lines, l)
	}
	log.Reset()
	return lines
}

func TestALineSaysWhoWasRefusedAndWhy(t *testing.T) {
	full := refused(sdjwt.RuleFailed, "[::ffff:10.0.0.7]:4711")
	full.Method, full.Target, full.Via = "POST", "/refunds?token=secret", AddrOf("10.0.0.9:1")
	full.Notes = policy.Notes{Claims: []policy.Claim{{Path: "pod.name", Value: "orders-1"}}, Absent: "claims.taem"}
	anonymous := refused(sdjwt.Malformed, "@")
	anonymous.NoPresentation, anonymous.Audited = true, true
	for want, v := range map[string]Verdict{
		`"reason":"RuleFailed","peer":"10.0.0.7","claims":{"pod.name":"orders-1"},"via":"10.0.0.9","method":"POST","path":"/refunds","message":"at 2031","absent":"claims.taem"}`: full,

		`"reason":"Malformed","mode":"Audit","allowed":true,"presentation":"none","message":"at 2031"}`: anonymous,
		`"reason":"Expired","message":"the credential has expired"}`:                                    refused(sdjwt.Expired, ""),
		`"reason":"NotYetValid","message":"the credential is not yet valid"}`:                           refused(sdjwt.NotYetValid, ""),
		`"reason":"Valid","trial":"RuleFailed","message":"the rule is false"}`:                          {Notes: policy.Notes{Trial: "the rule is false"}},
	} {
		r, _, log := newRecorder()
		r.Record(v)
		if r.Flush(); !strings.HasSuffix(log.String(), want+"\n") {
			t.Errorf("got  %swant %s", log, want)
		}
	}
}

func TestAFloodIsSummedUpAndHidesNoOtherCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _, log := newRecorder()
		for range 1000 {
			r.Record(refused(sdjwt.Revoked, "10.0.0.1:1"))
		}
		other := refused(sdjwt.Revoked, "10.0.0.1:2")
		other.Claims = []policy.Claim{{Path: "sub", Value: "other"}}
		r.Record(other)
		r.Record(refused(sdjwt.Revoked, "10.0.0.2:1"))
		r.Record(refused(sdjwt.Replayed, "10.0.0.1:1"))
		if lines := linesOf(t, log); len(lines) != freeLines+3 {
			t.Errorf("%d lines, want %d", len(lines), freeLines+3)
		}

		time.Sleep(period)
		synctest.Wait()
		if sums := linesOf(t, log); len(sums) != 1 || sums[0].Msg != "more verdicts" || sums[0].Count != 1000-freeLines || sums[0].Peer != "10.0.0.1" || sums[0].Reason != "Revoked" {
			t.Errorf("the sums are %+v", sums)
		}
		r.Record(refused(sdjwt.Revoked, "10.0.0.1:1"))
		if r.Flush(); len(linesOf(t, log)) != 1 {
			t.Error("the next period does not start afresh")
		}
	})
}

func TestAFloodFromManyCallersIsBoundedAndAddsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _, log := newRecorder()
		v := refused(sdjwt.Revoked, "")
		for i := range 10_000 {
			v.Peer = netip.AddrFrom4([4]byte{10, 0, byte(i / 100 % 50), byte(i % 100)})
			r.Record(v)
		}
		r.Flush()
		lines, total := linesOf(t, log), 0
		for _, l := range lines {
			total += max(l.Count, 1)
		}
		if total != 10_000 || len(lines) > freeLines+2*maxCallers+1 {
			t.Errorf("%d lines stand for %d verdicts", len(lines), total)
		}
	})
}

func TestEachCounterCountsItsOwnUntilThePolicyIsForgotten(t *testing.T) {
	r, registry, _ := newRecorder()
	defer r.Flush()
	v := refused(sdjwt.Malformed, "")
	r.Record(v)
	v.NoPresentation = true
	r.Record(v)
	v.Audited = true
	r.Record(v)
	r.Record(Verdict{Namespace: "shop", Policy: "p", Origin: Origin{Door: Guard}, Notes: policy.Notes{Trial: "false"}})
	got := [...]float64{
		testutil.ToFloat64(r.verdicts.WithLabelValues("shop", "p", "guard", "Malformed")),
		testutil.ToFloat64(r.anonymous), testutil.ToFloat64(r.audited), testutil.ToFloat64(r.trials),
	}
	if got != [...]float64{3, 2, 1, 1} {
		t.Errorf("verdicts, missing presentations, audited and trial refusals are %v", got)
	}
	if r.Forget("shop", "p"); testutil.CollectAndCount(registry) != 0 {
		t.Error("series are left")
	}
}

func FuzzWhatACallerSendsStaysText(f *testing.F) {
	for _, seed := range []string{"a\r\n{\"msg\":\"forged\"}", "\x1b[2J\x7f", "\u009b31m\u202e\u2028", "\xff\x9b", strings.Repeat("é\x00", 4000)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		r, _, log := newRecorder()
		r.Record(Verdict{Method: input, Target: input, Notes: policy.Notes{Claims: []policy.Claim{{Path: "sub", Value: input}}}})
		r.Flush()
		lines := linesOf(t, log)
		if len(lines) != 1 {
			t.Fatalf("%d lines", len(lines))
		}
		for _, field := range []string{lines[0].Method, lines[0].Path, lines[0].Claims["sub"]} {
			if strings.ContainsFunc(field, func(r rune) bool { return !strconv.IsPrint(r) }) || len(field) > 4*maxText+3 {
				t.Errorf("the log has %q", field)
			}
		}
	})
}
