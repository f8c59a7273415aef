package netdev

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Offload is a feature by which the kernel hands over frames that are not as
// they would be on a wire.
type Offload struct {
	name           string // as ethtool spells it
	get, set, mask uint32
}

// The offloads that matter to a gateway.
var (
	ReceiveMerging = Offload{"gro", unix.ETHTOOL_GGRO, unix.ETHTOOL_SGRO, 1}
	DeviceMerging  = Offload{"lro", unix.ETHTOOL_GFLAGS, unix.ETHTOOL_SFLAGS, 1 << 15}
	// SendChecksums takes segmentation offload with it.
	SendChecksums = Offload{"tx", unix.ETHTOOL_GTXCSUM, unix.ETHTOOL_STXCSUM, 1}
	// With these, a VLAN tag travels beside its frame, where XDP does not see it.
	SendTags    = Offload{"txvlan", unix.ETHTOOL_GFLAGS, unix.ETHTOOL_SFLAGS, 1 << 7}
	ReceiveTags = Offload{"rxvlan", unix.ETHTOOL_GFLAGS, unix.ETHTOOL_SFLAGS, 1 << 8}
)

func (o Offload) String() string { return o.name }

// IsOn asks an interface of this thread's namespace.
func (o Offload) IsOn(name string) bool {
	state, err := ethtool(name, o.get, 0)
	return err == nil && state[0]&o.mask != 0
}

// Disable turns offloads off on an interface of this thread's namespace.
func Disable(name string, offloads ...Offload) (err error) {
	for _, offload := range offloads {
		err = errors.Join(err, offload.turn(name, "off", 0))
	}
	return err
}

// Enable turns one on.
func Enable(name string, offload Offload) error { return offload.turn(name, "on", offload.mask) }

func (o Offload) turn(name, word string, bits uint32) error {
	state, err := ethtool(name, o.get, 0)
	if err == nil && state[0]&o.mask != bits {
		_, err = ethtool(name, o.set, state[0]^o.mask)
	}
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("ethtool -K %s %s %s: %w", name, o.name, word, err)
	}
	return nil
}

// QueuesError is an interface with the wrong number of queues.
type QueuesError struct {
	Receiving, Sending int
	Command            []string // that sets them right
}

func (e *QueuesError) Error() string {
	return fmt.Sprintf("its queues (%d in, %d out) must be one for each worker; change workers, or run `%s`",
		e.Receiving, e.Sending, strings.Join(e.Command, " "))
}

// CheckQueues makes sure that an interface of this thread's namespace receives on
// just so many queues, and can send on them.
func CheckQueues(name string, wanted int) error {
	channels, err := ethtool(name, unix.ETHTOOL_GCHANNELS, 0)
	mostCombined, receiving, sending := channels[3], int(channels[4]+channels[7]), int(channels[5]+channels[7])
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		receiving, sending = 1, 1
	case err != nil:
		return fmt.Errorf("ethtool -l %s: %w", name, err)
	}
	if receiving == wanted && sending >= wanted {
		return nil
	}
	count := strconv.Itoa(wanted)
	if mostCombined == 0 {
		return &QueuesError{receiving, sending, []string{"ethtool", "-L", name, "rx", count, "tx", count}}
	}
	return &QueuesError{receiving, sending, []string{"ethtool", "-L", name, "combined", count}}
}

// ethtool runs a command whose argument and answer are a few words.
func ethtool(name string, command, argument uint32) (answer [8]uint32, err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return answer, err
	}
	defer unix.Close(fd)
	message := &[1 + len(answer)]uint32{command, argument}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(message)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return answer, errno
	}
	return [8]uint32(message[1:]), nil
}
