//go:build !linux

package relay

import "syscall"

// limitSilence does nothing where there is no TCP_USER_TIMEOUT.
func limitSilence(string, string, syscall.RawConn) error { return nil }
