package main

import (
	"fmt"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/localrun"
	"github.com/sdjwt-operator/sdjwt-operator/pkg/sdjwt"
)

// issue creates credentials while the controller is stopped, and times it from its
// start until the last is ready. So the creating is in neither figure nor floor.
func (b *bench) issue(total int) (rate, writesEach float64, err error) {
	localrun.End(b.controller)
	from := b.count
	if err := b.each(total-from, func(i int) error { return b.Client.Create(b.ctx, credential(tenants, fmt.Sprint("c", from+i))) }); err != nil {
		return 0, 0, err
	}
	b.count = total
	before, err := b.writes()
	if err != nil {
		return 0, 0, err
	}
	start := time.Now()
	if err := b.startController(); err != nil {
		return 0, 0, err
	}
	if err := b.awaitIssued(total - from); err != nil {
		return 0, 0, err
	}
	rate = float64(total-from) / time.Since(start).Seconds()
	time.Sleep(2 * time.Second) // for any write that trails
	after, err := b.writes()
	return rate, (after.all - before.all) / float64(total-from), err
}

func (b *bench) issueAgainstFloor(count int) error {
	floorBefore, err := b.floor("before", count)
	if err != nil {
		return err
	}
	rate, writes, err := b.issue(count)
	if err != nil {
		return err
	}
	peak := b.peakMiB()
	localrun.End(b.controller)
	floorAfter, err := b.floor("after", count)
	floor := (floorBefore + floorAfter) / 2
	row(fmt.Sprintf("Issue %d credentials", count), fmt.Sprintf("%.0f/s, floor %.0f/s: %.2f of it", rate, floor, rate/floor), "0.6 or more")
	row("API writes for each issuance", fmt.Sprintf("%.3f, floor 2", writes), "2.5 or fewer")
	row(fmt.Sprintf("Controller's peak memory at %d", count), fmt.Sprintf("%.0f MiB", peak), "")
	return err
}

func (b *bench) grow(total int) error {
	if err := b.each(total, func(i int) error { return b.Client.Create(b.ctx, secret(others, fmt.Sprint("s", i))) }); err != nil {
		return err
	}
	rate, writes, err := b.issue(total)
	row(fmt.Sprintf("Issue more, up to %d", total), fmt.Sprintf("%.0f/s, %.3f writes each", rate, writes), "the same pace")
	row(fmt.Sprintf("Controller's peak memory at %d, beside %d other Secrets", total, total), fmt.Sprintf("%.0f MiB", b.peakMiB()), "130 MiB or less")
	return err
}

func (b *bench) restart() error {
	localrun.End(b.controller)
	before, err := b.writes()
	if err != nil {
		return err
	}
	start := time.Now()
	if err := b.startController(); err != nil {
		return err
	}
	if err := b.until(func() bool {
		return b.metric("controller_runtime_reconcile_total", `"sdcredential"`) >= float64(b.count) && b.metric("workqueue_depth", "") == 0
	}); err != nil {
		return err
	}
	took := time.Since(start)
	time.Sleep(2 * time.Second)
	after, err := b.writes()
	row(fmt.Sprintf("Restart with %d", b.count), fmt.Sprintf("%.0f signed, %.0f writes to them, %.1f s, %.0f MiB",
		b.metric("sdjwt_credentials_issued_total", ""), after.credentials-before.credentials, took.Seconds(), b.peakMiB()), "0 signed, 0 writes")
	return err
}

func (b *bench) rotate() error {
	if _, err := b.Run("verifier", "--http-listen", b.Address); err != nil {
		return err
	}
	if err := b.until(func() bool { return b.verdict("c0") == valid }); err != nil {
		return err
	}
	start := time.Now()
	if err := b.patch(issuerKey(), fmt.Sprintf(`{"metadata":{"annotations":{%q:"1"}}}`, v1alpha1.AnnotationRotate)); err != nil {
		return err
	}
	var slowestNew, slowestRevocation time.Duration
	probes := 0
	for ; probes == 0 || b.metric("sdjwt_credentials_issued_total", "") < float64(b.count+probes); probes++ {
		issued, revoked, err := b.probe(fmt.Sprint("probe", probes))
		if err != nil {
			return err
		}
		slowestNew, slowestRevocation = max(slowestNew, issued), max(slowestRevocation, revoked)
		time.Sleep(time.Second)
	}
	row(fmt.Sprintf("Rotation re-issues %d", b.count), fmt.Sprintf("%.0f s, peak memory %.0f MiB", time.Since(start).Seconds(), b.peakMiB()), "paced at 100/s")
	row("  meanwhile, a new credential verifies after", fmt.Sprintf("%.2f s, the slowest of %d", slowestNew.Seconds(), probes), "2 s or less")
	row("  meanwhile, a revocation reaches the verifier after", fmt.Sprintf("%.2f s, the slowest of %d", slowestRevocation.Seconds(), probes), "2 s or less")
	return nil
}

// probe times a new credential and its revocation, in the busy namespace.
func (b *bench) probe(name string) (issued, revoked time.Duration, err error) {
	start := time.Now()
	if err := b.Client.Create(b.ctx, credential(tenants, name)); err != nil {
		return 0, 0, err
	}
	if err := b.until(func() bool { return b.verdict(name) == valid }); err != nil {
		return 0, 0, err
	}
	issued, start = time.Since(start), time.Now()
	if err := b.patch(credential(tenants, name), `{"spec":{"state":"Revoked"}}`); err != nil {
		return 0, 0, err
	}
	err = b.until(func() bool { return b.verdict(name) == sdjwt.Revoked })
	return issued, time.Since(start), err
}
