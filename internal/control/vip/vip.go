// Package vip puts a virtual IP address, which several machines share, on this machine.
// The cluster uses it for its PFCP address, which one node has at a time.
//
// The node that should have the address calls [Host.Claim] several times a second. The kernel gets
// the address with a short lifetime, which each claim renews. So there is no call to release it: a
// node that stops claiming, dies or hangs loses the address within seconds. Claim also announces the address to the
// neighbours, by gratuitous ARP or an unsolicited Neighbor Advertisement. Choosing the node is the caller's job.
package vip

import (
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/inet"
)

const (
	// lifetimeSeconds is how long the kernel keeps the address after a claim.
	lifetimeSeconds = 2
	// A machine that takes the address over announces it with every claim for announceOftenFor, by when the address
	// has surely expired on the previous machine. After that, the machine announces the address
	// once every announceInterval.
	announceOftenFor = 2 * lifetimeSeconds * time.Second
	announceInterval = time.Second
)

// Host claims one virtual address in this machine's kernel. The zero value is ready for use.
// It is not safe for concurrent use.
type Host struct {
	heldSince   time.Time // the start of the current unbroken run of claims
	claimedAt   time.Time // the latest claim
	announcedAt time.Time // the latest announcement
}

// Listen opens a UDP socket on an address that the machine need not have yet.
func (*Host) Listen(address netip.AddrPort) (inet.Socket, error) {
	const enable = 1
	return inet.Listen(address, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_FREEBIND, enable) })
}

// Claim adds an address to the machine, or renews its lifetime. It must be repeated several
// times a second. An address that the machine has by other means is left as it is.
func (h *Host) Claim(a netip.Addr) error {
	link, err := linkFor(a)
	if err != nil || link == nil {
		return err
	}
	// With no preferred lifetime, the machine's other connections do not pick it as their source.
	address := &netlink.Addr{
		IPNet: &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(a.BitLen(), a.BitLen())}, Flags: unix.IFA_F_NODAD, ValidLft: lifetimeSeconds,
	}
	if err := netlink.AddrReplace(link, address); err != nil {
		return fmt.Errorf("add %v to %s, which needs CAP_NET_ADMIN: %w", a, link.Attrs().Name, err)
	}
	now := time.Now()
	if now.Sub(h.claimedAt) > announceInterval {
		h.heldSince = now
	}
	h.claimedAt = now
	if now.Sub(h.heldSince) > announceOftenFor && now.Sub(h.announcedAt) < announceInterval {
		return nil
	}
	h.announcedAt = now
	return announce(link.Attrs(), a)
}

// NeedsClaim reports whether Claim would have to add an address. The error says why Claim would find no interface for it.
func NeedsClaim(a netip.Addr) (bool, error) {
	link, err := linkFor(a)
	return link != nil, err
}

// linkFor returns the interface whose subnet contains a. It returns nil if a needs no claim, because a is a loopback
// address, or the machine already has a with a longer lifetime than a claim would give.
func linkFor(a netip.Addr) (netlink.Link, error) {
	if a.IsLoopback() {
		return nil, nil
	}
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the machine's addresses: %w", err)
	}
	index := 0
	for _, own := range addresses {
		switch isSame := own.IP.Equal(a.AsSlice()); {
		case isSame && (own.Flags&unix.IFA_F_PERMANENT != 0 || own.ValidLft > lifetimeSeconds):
			return nil, nil
		case !isSame && own.Contains(a.AsSlice()):
			index = own.LinkIndex
		}
	}
	if index == 0 {
		return nil, fmt.Errorf("%v is in the network of none of this machine's interfaces", a)
	}
	return netlink.LinkByIndex(index)
}

// announce tells the neighbours that link has the address a, by a gratuitous ARP (RFC 5227, 2.3) or an
// unsolicited Neighbor Advertisement (RFC 4861, 7.2.6). It does nothing on a link that is not Ethernet.
func announce(link *netlink.LinkAttrs, a netip.Addr) error {
	const macSize = 6
	if len(link.HardwareAddr) != macSize {
		return nil
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("announce %v, which needs CAP_NET_RAW: %w", a, err)
	}
	defer unix.Close(fd)
	var message [128]byte
	size, to, etherType := inet.Discovery{Target: inet.AddrFrom(a), MAC: inet.MACFrom(link.HardwareAddr)}.Put(message[:])
	destination := &unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(etherType), Ifindex: link.Index, Halen: macSize}
	to.Put(destination.Addr[:])
	if err := unix.Sendto(fd, message[:size], unix.MSG_DONTWAIT, destination); err != nil {
		return fmt.Errorf("announce %v on %s: %w", a, link.Name, err)
	}
	return nil
}
