package inet

import (
	"context"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// socketBuffer is the size of a socket's receive buffer in bytes. It holds a few thousand signalling messages.
const socketBuffer = 16 << 20

// Socket is the part of a UDP socket that PFCP signalling needs. It lets an in-memory
// network stand in for the kernel's.
type Socket interface {
	ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error)
	LocalAddr() net.Addr
	Close() error
}

// Listen opens a kernel UDP socket with a large receive buffer. If prepare is not nil,
// it is called before the socket is bound, and may set options.
func Listen(address netip.AddrPort, prepare func(fd int) error) (Socket, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) {
			// Without the privilege to force the size, the system's limit holds.
			if err := unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer); err != nil {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer)
			}
			if prepare != nil {
				err = prepare(int(fd))
			}
		})
		if controlErr != nil {
			return controlErr
		}
		return err
	}}
	conn, err := config.ListenPacket(context.Background(), "udp", address.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}
