package relay

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// limitSilence has the kernel end a connection after [maxSilence].
func limitSilence(_, _ string, connection syscall.RawConn) error {
	return connection.Control(func(socket uintptr) {
		_ = unix.SetsockoptInt(int(socket), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(maxSilence.Milliseconds())) // a sandbox may lack it
	})
}

// hasHungUp reports whether the peer's close has reached the kernel. It is false in doubt.
func hasHungUp(connection net.Conn) (closed bool) {
	socket, ok := connection.(syscall.Conn)
	if !ok {
		return false
	}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			closed = ready > 0
		})
	}
	return closed
}
