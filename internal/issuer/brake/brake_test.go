package brake

import (
	"errors"
	"fmt"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

type rig struct {
	*Client
	clock time.Time
	tries int
}

func newRig() *rig {
	r := &rig{Client: New(nil), clock: time.Unix(1000, 0)}
	r.now = func() time.Time { return r.clock }
	return r
}

func (r *rig) try(t *testing.T, meta metav1.ObjectMeta, fails bool) error {
	return r.write(t.Context(), &corev1.Secret{ObjectMeta: meta}, false, func() error {
		if r.tries++; fails {
			return fmt.Errorf("reset %d", r.tries)
		}
		return nil
	})
}

func TestFailuresBackOffWithOneText(t *testing.T) {
	r, meta, texts := newRig(), metav1.ObjectMeta{Name: "a", ResourceVersion: "1"}, map[string]bool{}
	for range 1000 {
		texts[r.try(t, meta, true).Error()] = true
		r.clock = r.clock.Add(10 * time.Millisecond)
	}
	if r.tries != 7 || len(texts) != 7 {
		t.Errorf("ten seconds took %d attempts with %d texts", r.tries, len(texts))
	}
	if err := r.try(t, metav1.ObjectMeta{Name: "b"}, false); err != nil {
		t.Errorf("another object: %v", err)
	}
	meta.ResourceVersion = "2"
	if err := r.try(t, meta, false); err != nil {
		t.Errorf("once someone has changed it: %v", err)
	}
}

func TestAFightIsSlowedUntilTheSpecIsEdited(t *testing.T) {
	r, meta := newRig(), metav1.ObjectMeta{Name: "a", Generation: 1}
	var err error
	for range 1000 {
		err = r.try(t, meta, false)
		r.clock = r.clock.Add(10 * time.Millisecond)
	}
	if held, _ := errors.AsType[*Error](err); r.tries != fights.Free+9 || !errors.Is(err, ErrContested) || held.Wait > time.Second {
		t.Errorf("ten seconds took %d writes, and ended with %v", r.tries, err)
	}
	r.clock = r.clock.Add(-10 * time.Millisecond)
	meta.Generation++
	if err := r.try(t, meta, false); err != nil {
		t.Errorf("after an edit: %v", err)
	}
	r.clock = r.clock.Add(time.Hour)
	if _ = r.try(t, metav1.ObjectMeta{Name: "b"}, false); len(r.histories) != 1 {
		t.Errorf("%d objects are remembered", len(r.histories))
	}
}
