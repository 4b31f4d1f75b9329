//go:build e2e

package e2e

import (
	"encoding/binary"
	"testing"

	"golang.org/x/sys/unix"
)

// capture starts to record the node's own network. The function that it returns gives the
// TCP packets that have gone to a port since.
func capture(t *testing.T, port uint16) func() []byte {
	t.Helper()
	ipv4 := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(all))
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(socket) })
	must(t, unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	return func() (traffic []byte) {
		packet := make([]byte, 1<<16)
		for n, from, err := unix.Recvfrom(socket, packet, 0); err == nil; n, from, err = unix.Recvfrom(socket, packet, 0) {
			if from.(*unix.SockaddrLinklayer).Protocol != ipv4 || packet[9] != unix.IPPROTO_TCP {
				continue
			}
			if tcp := packet[4*(packet[0]&0xf) : n]; binary.BigEndian.Uint16(tcp[2:]) == port {
				traffic = append(traffic, tcp...)
			}
		}
		return traffic
	}
}
