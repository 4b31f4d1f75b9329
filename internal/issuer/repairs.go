package issuer

import "time"

// The first repairs in a row are made at once, and each further one waits twice as long
// as the last.
const (
	freeRepairs     = 5
	firstRepairWait = 10 * time.Second
	maxRepairWait   = 10 * time.Minute
	// repairsForgiven is how long a Secret must stay good for the count to start again.
	repairsForgiven = 2 * maxRepairWait
)

// Repairs counts the issuances in a row that only undid another writer's change. Each
// takes status entries, so a fight over a Secret must not go at full speed.
type Repairs struct {
	Count int
	Last  time.Time
}

// isRepair reports whether the Secret no longer holds what was last put there.
func (f *Facts) isRepair(cause Cause) bool {
	s, status := &f.Secret, &f.Credential.Status
	switch cause {
	case SecretMissing:
		return status.SecretName == s.Name
	case SecretDamaged, TokenDead, DatedAhead:
		return true
	default:
		return s.Receipt.Revision < status.Revision
	}
}

func (r Repairs) current(now time.Time) Repairs {
	if now.Sub(r.Last).Abs() >= repairsForgiven {
		return Repairs{}
	}
	return r
}

// next returns when a credential of this duration may be repaired again.
func (r Repairs) next(duration time.Duration, now time.Time) time.Time {
	if r = r.current(now); r.Count < freeRepairs {
		return now
	}
	return r.Last.Add(min(firstRepairWait<<min(r.Count-freeRepairs, 10), maxRepairWait, duration/2))
}

func (r Repairs) add(now time.Time) Repairs { return Repairs{r.current(now).Count + 1, now} }
