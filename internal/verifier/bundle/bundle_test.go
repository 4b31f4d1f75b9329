package bundle

import (
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

func meta(name string, version uint64) Meta { return Meta{Name{"shop", name}, "uid", version} }

// at returns a bundle with a policy of the first version, and a list for each further one.
func at(versions ...uint64) Bundle {
	b := Bundle{Policy: &Policy{Meta: meta("p", versions[0])}}
	for i, version := range versions[1:] {
		b.Lists = append(b.Lists, &List{Meta: meta(strconv.Itoa(i), version)})
	}
	return b
}

func TestWhichReplicaAGuardMayTurnTo(t *testing.T) {
	const s = time.Second
	recreated := at(10, 20)
	recreated.Policy.UID = "other"
	for name, c := range map[string]struct {
		replica        Bundle
		age, held, own time.Duration
		want           bool
	}{
		"the same, both cut off":    {at(10, 20), time.Hour, s, s, true},
		"ahead":                     {at(10, 21), s, 0, s, true},
		"ahead, both cut off":       {at(10, 21), time.Hour, s, time.Hour, true},
		"lagging":                   {at(10, 19), s, s, s, false},
		"cut off before the change": {at(10, 19), time.Minute, 50 * s, s, false},
		"ahead in one kind and behind in another": {at(30, 19), s, s, s, false},
		"with a list that was deleted since":      {at(10, 20, 25), time.Minute, 50 * s, s, false},
		"without a list that is new":              {at(10), time.Minute, 50 * s, s, false},
		"without the policy, which is new":        {Bundle{}, time.Minute, 50 * s, s, false},
		"with an earlier policy of that name":     {recreated, time.Minute, 50 * s, s, false},
		"current, and the policy is deleted":      {Bundle{}, s, 3 * s, s, true},
		"current, in a restored cluster":          {at(3, 4), s, time.Minute, time.Minute, true},
		"still in the cluster before its restore": {at(70, 80), time.Minute, 20 * s, s, false},
	} {
		sent := (&Position{at(10, 20).Revision(), c.held, c.own}).String()
		position, err := ParsePosition(sent)
		if got := position.ReachedBy(c.replica.Revision(), c.age); got != c.want || err != nil {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestACopyEqualsTheBundleThatItFollows(t *testing.T) {
	random := rand.New(rand.NewPCG(21, 0))
	var held *Copy
	b, parts := at(1), 0
	for step := range uint64(500) {
		next := Bundle{b.Policy, slices.Clone(b.Keys), slices.Clone(b.Lists)}
		switch i := random.IntN(len(b.Lists) + 1); {
		case random.IntN(5) == 0:
			next.Policy, next.Keys = &Policy{Meta: meta("p", step)}, []*Key{{Meta: meta("key", step)}}
		case i == len(b.Lists):
			next.Lists = append(next.Lists, &List{Meta: meta(strconv.FormatUint(step, 10), step)})
		case random.IntN(4) == 0:
			next.Lists = slices.Delete(next.Lists, i, i+1)
		default:
			next.Lists[i] = &List{Meta: meta(b.Lists[i].Name.Name, step)}
		}
		u := next.Since(b)
		if held == nil {
			u = next.Whole()
		}
		if !u.Whole && len(u.Lists) == 1 {
			parts++
		}
		var received Update
		text, _ := json.Marshal(u)
		if err := json.Unmarshal(text, &received); err != nil {
			t.Fatal(err)
		}
		b, held = next, held.With(received, time.Now())
		if !held.revision.equal(b.Revision()) || b.Since(b).Changes() {
			t.Fatalf("step %d: the copy is at %v, and the bundle at %v", step, held.revision, b.Revision())
		}
	}
	if parts < 100 {
		t.Errorf("only %d updates held just the list that had changed", parts)
	}
}

func TestHowLongACopyLasts(t *testing.T) {
	start, limited := time.Now(), at(1)
	limited.Policy.MaxStaleness = time.Minute
	for name, c := range map[string]struct {
		bundle Bundle
		ages   []time.Duration // of updates a second apart
		lasts  time.Duration
	}{
		"from when it last heard":                   {at(1), []time.Duration{time.Hour, time.Hour}, 10*time.Minute + time.Second},
		"from when the verifier was current":        {limited, []time.Duration{20 * time.Second, 21 * time.Second}, 40 * time.Second},
		"no shorter for a replica that was cut off": {limited, []time.Duration{0, time.Hour}, time.Minute},
	} {
		held := (*Copy)(nil).With(Update{Age: c.ages[0], Whole: true, Policy: c.bundle.Policy}, start).With(Update{Age: c.ages[1]}, start.Add(time.Second))
		if within, past := held.Check(start.Add(c.lasts)), held.Check(start.Add(c.lasts+1)); within != nil || past == nil {
			t.Errorf("%s: got %v, then %v", name, within, past)
		}
	}
}

func TestAPolicyOfALaterReleaseIsNotJudgedBy(t *testing.T) {
	var u Update
	err := json.Unmarshal([]byte(`{"later": 1, "policy": {"issuers": [{"later": true}], "headers": {"X-Team": "team"}}}`), &u)
	if err != nil || !strings.Contains(u.Policy.Fault, "older than the verifier") || len(u.Policy.Headers) != 1 {
		t.Errorf("got %+v, %v", u.Policy, err)
	}
}

func FuzzParsePosition(f *testing.F) {
	for _, seed := range []string{"", "null", "{}", `{"objects":"a","held":-1}`, (&Position{at(1, 2).Revision(), 3, 4}).String()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p, err := ParsePosition(text)
		if err != nil {
			return
		}
		if again, err := ParsePosition(p.String()); err != nil || !reflect.DeepEqual(p, again) || (p == nil) != (text == "") {
			t.Errorf("%q gives %v, and then %v, %v", text, p, again, err)
		}
	})
}
