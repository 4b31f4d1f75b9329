package issuance

import (
	"crypto/sha256"
	"encoding/binary"
	"time"
)

// roundings are the steps that a batch's times are cut to, widest first.
var roundings = []time.Duration{24 * time.Hour, time.Hour, 10 * time.Minute, time.Minute, 10 * time.Second}

// Validity returns iat and exp for tokens signed at now. A batch starts at a round
// time, a tenth of its duration early at most, which it shares with other batches.
func (r *Request) Validity(now time.Time) (issuedAt, expiresAt time.Time) {
	step := time.Second
	for _, rounding := range roundings {
		if r.BatchSize > 1 && rounding <= r.Duration/10 {
			step = rounding
			break
		}
	}
	issuedAt = now.Truncate(step)
	return issuedAt, issuedAt.Add(r.Duration)
}

// RenewalTime returns when to replace a token: renewBefore ahead of its expiry,
// and earlier by up to a tenth of that, as the object's name decides. It is in
// whole seconds, as a status stores it.
func (r *Request) RenewalTime(object string, expiresAt time.Time) time.Time {
	sum := sha256.Sum256([]byte(object))
	share := float64(binary.BigEndian.Uint32(sum[:])) / (1 << 32)
	return expiresAt.Add(-r.RenewBefore - time.Duration(share*float64(r.RenewBefore/10))).Truncate(time.Second)
}
