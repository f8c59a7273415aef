// Package netdev holds what the afpacket and afxdp drivers have in common: checking
// and preparing a Linux network interface.
//
// [Open] checks an interface and returns it as an [Interface]. [Offload] and [CheckQueues] read
// and change the settings that the ethtool command shows. Errors say how to fix the problem.
//
// An interface's name is looked up in the network namespace of the calling thread. A caller
// that has entered another namespace must keep its goroutine locked to its thread.
package netdev

import (
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// NamespaceFunc calls open in the network namespace that has the device id.
type NamespaceFunc func(id port.ID, open func() error) error

// Here is the NamespaceFunc that stays in the calling thread's namespace.
func Here(_ port.ID, open func() error) error { return open() }

// Interface is a Linux network interface that Open has checked and prepared for forwarding.
type Interface struct {
	Name  string
	Index int
	MAC   inet.MAC
	// socket is a packet socket that receives nothing. It remembers the interface's namespace, and
	// keeps the interface in all-multicast mode for no longer than the process lives.
	socket int
}

// Open checks an interface of the calling thread's namespace, turns the given offloads off,
// and makes the interface accept all multicast frames.
func Open(wanted port.Device, offloads ...Offload) (*Interface, error) {
	link, err := net.InterfaceByName(wanted.Name)
	switch {
	case err != nil:
		return nil, errors.New("there is no such interface; `ip link` lists them")
	case len(link.HardwareAddr) != 6:
		return nil, errors.New("it is not an Ethernet interface")
	case link.MTU < wanted.MTU:
		return nil, fmt.Errorf("its MTU is %d; run `ip link set %s mtu %d`", link.MTU, link.Name, wanted.MTU)
	case link.Flags&net.FlagUp == 0:
		return nil, fmt.Errorf("it is down; run `ip link set %s up`", link.Name)
	}
	if err := Disable(link.Name, offloads...); err != nil {
		return nil, err
	}
	i := &Interface{Name: link.Name, Index: link.Index, MAC: inet.MACFrom(link.HardwareAddr)}
	i.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open packet socket: %w", err)
	}
	// Neighbour solicitations come to multicast addresses.
	everyGroup := &unix.PacketMreq{Ifindex: int32(link.Index), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(i.socket, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, everyGroup); err != nil {
		return nil, errors.Join(fmt.Errorf("accept multicast: %w", err), i.Close())
	}
	return i, nil
}

// HasCarrier reports whether the link is up.
func (i *Interface) HasCarrier() bool {
	request, err := unix.NewIfreq(i.Name)
	return err == nil && unix.IoctlIfreq(i.socket, unix.SIOCGIFFLAGS, request) == nil && request.Uint16()&unix.IFF_RUNNING != 0
}

// Close gives up the interface's all-multicast mode. The offloads stay off.
func (i *Interface) Close() error { return unix.Close(i.socket) }
