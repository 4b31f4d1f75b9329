package relay

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitSilence has the kernel end a connection after [maxSilence].
func limitSilence(_, _ string, connection syscall.RawConn) error {
	return connection.Control(func(socket uintptr) {
		_ = unix.SetsockoptInt(int(socket), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(maxSilence.Milliseconds())) // a sandbox may lack it
	})
}
