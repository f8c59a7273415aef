package afpacket

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Offload is a feature by which the kernel hands over frames that are not as
// they would be on a wire.
type Offload struct {
	name     string // as ethtool spells it
	get, set uint32
}

// The offloads that matter to a gateway.
var (
	ReceiveMerging = Offload{"gro", unix.ETHTOOL_GGRO, unix.ETHTOOL_SGRO}
	// SendChecksums takes segmentation offload with it.
	SendChecksums = Offload{"tx", unix.ETHTOOL_GTXCSUM, unix.ETHTOOL_STXCSUM}
)

// Disable turns an offload off on an interface of this thread's namespace.
func Disable(name string, offload Offload) error {
	enabled, err := ethtool(name, offload.get)
	if err == nil && enabled != 0 {
		_, err = ethtool(name, offload.set)
	}
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("ethtool -K %s %s off: %w", name, offload.name, err)
	}
	return nil
}

// ethtool runs a command that reads a value, or sets it to 0.
func ethtool(name string, command uint32) (uint32, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	value := &struct{ command, data uint32 }{command: command}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(value)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0, errno
	}
	return value.data, nil
}
