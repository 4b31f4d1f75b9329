package presenter

import (
	"context"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/holder"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/mounttest"
)

// A slowSource takes ten minutes to give its credential.
type slowSource struct {
	holder.Source
	now time.Time
}

func (s *slowSource) Current(ctx context.Context, _ time.Time) (*holder.Holding, error) {
	s.now = s.now.Add(10 * time.Minute)
	return s.Source.Current(ctx, s.now)
}

func TestAProofIsDatedAfterTheWaitForItsCredential(t *testing.T) {
	m := mounttest.New(t, 1)
	mounted, err := holder.NewMounted(holder.Choice{Dir: m.Dir})
	if err != nil {
		t.Fatal(err)
	}
	source := &slowSource{mounted, mounttest.Now.Add(-10 * time.Minute)}
	presentation, err := (&Transport{Source: source, Audience: "a", Now: func() time.Time { return source.now }}).Present(t.Context())
	if err == nil {
		_, err = m.Verify(presentation, "a")
	}
	if err != nil {
		t.Error(err)
	}
}
