//go:build !linux

package relay

import (
	"net"
	"syscall"
)

func limitSilence(_, _ string, _ syscall.RawConn) error { return nil }

func hasHungUp(net.Conn) bool { return false }
