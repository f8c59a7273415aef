// Package vip puts an address that several machines share on this one.
//
// The kernel gets the address with a short lifetime, which each claim renews. So
// a node that dies or hangs lets go of it without doing anything.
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
	lifetimeSeconds = 2
	// A new holder announces itself with every claim until the last one's address
	// has surely expired, and then once in a while.
	announceOftenFor = 2 * lifetimeSeconds * time.Second
	announceInterval = time.Second
)

// Host is this machine's kernel. It is not safe for concurrent use.
type Host struct {
	since, claimedAt, announcedAt time.Time
}

// Listen opens a socket on an address that the machine need not have yet.
func (*Host) Listen(address netip.AddrPort) (inet.Socket, error) {
	return inet.Listen(address, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_FREEBIND, 1) })
}

// Claim takes an address, or keeps it. It must be repeated several times a second.
// An address that the machine has for good is left as it is.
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
		h.since = now
	}
	if h.claimedAt = now; now.Sub(h.since) > announceOftenFor && now.Sub(h.announcedAt) < announceInterval {
		return nil
	}
	h.announcedAt = now
	return announce(link.Attrs(), a)
}

// NeedsClaim reports whether Claim would have to add an address, or why it could not.
func NeedsClaim(a netip.Addr) (bool, error) {
	link, err := linkFor(a)
	return link != nil, err
}

// linkFor returns the interface in whose network a is, or nil if a needs no claim.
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
		switch isIt := own.IP.Equal(a.AsSlice()); {
		case isIt && (own.Flags&unix.IFA_F_PERMANENT != 0 || own.ValidLft > lifetimeSeconds):
			return nil, nil
		case !isIt && own.Contains(a.AsSlice()):
			index = own.LinkIndex
		}
	}
	if index == 0 {
		return nil, fmt.Errorf("%v is in the network of none of this machine's interfaces", a)
	}
	return netlink.LinkByIndex(index)
}

// announce sends a gratuitous ARP, or an unsolicited neighbour advertisement.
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
