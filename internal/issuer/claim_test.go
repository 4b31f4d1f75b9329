package issuer_test

import (
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
)

func TestAStandbyTakesAKeyOnlyFromAnInstallThatDoesNotAnswer(t *testing.T) {
	var stored v1alpha1.KeyController
	start := time.Unix(1000, 0)
	for i, step := range []struct {
		install string
		at      time.Duration
		want    string
	}{
		{"a", 0, "a"},
		{"b", 0, "a"},
		{"a", 48 * time.Hour, "a"}, // it answers, by a clock of its own
		{"b", issuer.ClaimPatience, "a"},
		{"b", 2*issuer.ClaimPatience - time.Second, "a"},
		{"b", 2 * issuer.ClaimPatience, "b"},
		{"a", time.Hour, "b"},
		{"a", 0, "b"}, // its clock was set back, so it asks again
		{"a", issuer.ClaimPatience, "a"},
	} {
		var askAgain time.Time
		stored, askAgain = issuer.Claim(stored, step.install, false, start.Add(step.at))
		if stored.Name != step.want || (stored.Name != step.install) != askAgain.After(start.Add(step.at)) {
			t.Fatalf("step %d: %+v, ask again at %v", i, stored, askAgain)
		}
	}
}

func TestAnInstallThatSeesEveryTenantTakesTheKeyFromOneThatDoesNot(t *testing.T) {
	now := time.Unix(1000, 0)
	stored, _ := issuer.Claim(v1alpha1.KeyController{}, "narrow", true, now)
	for _, step := range [][2]string{{"narrow too", "narrow"}, {"wide", "wide"}, {"narrow", "wide"}} {
		if stored, _ = issuer.Claim(stored, step[0], step[0] != "wide", now); stored.Name != step[1] {
			t.Fatalf("after %s: %+v", step[0], stored)
		}
	}
}
