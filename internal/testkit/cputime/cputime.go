// Package cputime measures what a process uses: CPU time, user and system, and memory.
package cputime

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

// tick is the unit of the times in /proc.
const tick = 10 * time.Millisecond

// Of returns what a process has used so far. It needs Linux.
func Of(t testing.TB, pid int) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	check(t, err)
	const userField = 11 // counted from the end of the program's name
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	var user, system time.Duration
	_, err = fmt.Sscan(fields[userField]+" "+fields[userField+1], &user, &system)
	check(t, err)
	return (user + system) * tick
}

// Floor returns the CPU time of two bare ES256 checks.
func Floor(t testing.TB) time.Duration {
	const pairs = 3000
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	digest := sha256.Sum256([]byte("floor"))
	signature, err := ecdsa.SignASN1(rand.Reader, key, digest[:])
	check(t, err)
	runtime.GC() // so that the floor does not pay for earlier garbage
	before := own(t)
	for range 2 * pairs {
		if !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			t.Fatal("the floor's signature does not match")
		}
	}
	return (own(t) - before) / pairs
}

func own(t testing.TB) time.Duration {
	var usage syscall.Rusage
	check(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// PeakKB returns the most memory that a process has had resident. It needs Linux.
func PeakKB(pid int) (kB int, _ error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err == nil {
		_, after, _ := strings.Cut(string(status), "VmHWM:")
		_, err = fmt.Sscan(after, &kB)
	}
	return kB, err
}
