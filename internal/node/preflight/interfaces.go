package preflight

import (
	"errors"
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/netdev"
)

// checkInterface checks that a link's Linux interface exists, is up with a large enough MTU, and suits the driver.
func (c *checker) checkInterface(subject string, device port.Device) {
	name := device.Name
	link, err := netlink.LinkByName(name)
	if err != nil || link.Attrs().Name != name { // the drivers know no alternative names
		c.report(Error, subject, "there is no interface %q; name one that `ip link` lists", name)
		return
	}
	attrs := link.Attrs()
	if attrs.EncapType != "ether" {
		c.report(Error, subject, "%s is not an Ethernet interface; name one that is", name)
		return
	}
	if attrs.MTU < device.MTU {
		c.report(Error, subject, "%s has an MTU of %d, and needs %d", name, attrs.MTU, device.MTU).
			fix("ip", "link", "set", "dev", name, "mtu", device.MTU)
	}
	if attrs.Flags&net.FlagUp == 0 {
		c.report(Error, subject, "%s is down", name).fix("ip", "link", "set", "dev", name, "up")
	} else if attrs.RawFlags&unix.IFF_LOWER_UP == 0 {
		c.report(Error, subject, "%s has no carrier; plug it in, and bring its other end up", name)
	}
	c.checkUnusedByKernel(subject, link)
	c.checkOffloads(subject, link)
	if c.Driver == "afxdp" {
		c.checkXDP(subject, attrs)
	}
}

// checkUnusedByKernel checks that the kernel neither has an address on the interface nor routes its packets,
// since only the forwarder may answer on that interface.
func (c *checker) checkUnusedByKernel(subject string, link netlink.Link) {
	name := link.Attrs().Name
	addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		c.report(Warning, subject, "the addresses of %s cannot be listed: %v", name, err)
	}
	for _, address := range addresses {
		if !address.IP.IsLinkLocalUnicast() {
			c.report(Error, subject, "the kernel has %v on %s, which must be the data plane's alone; "+
				"if you reach the machine by it, name another device instead", address.IPNet, name).
				fix("ip", "address", "del", address.IPNet, "dev", name)
		}
	}
	// Only XDP keeps frames from the kernel.
	if path := "/proc/sys/net/ipv4/conf/" + name + "/forwarding"; c.Driver != "afxdp" && readTrimmed(path) == "1" {
		c.report(Warning, subject, "the kernel routes what arrives on %s too, so packets may leave twice", name).fixByWriting(0, path)
	}
}

// checkOffloads reports the offloads that would give the forwarder frames other than those on the wire.
func (c *checker) checkOffloads(subject string, link netlink.Link) {
	requireOff := func(name string, offload netdev.Offload, severity Severity, why string) {
		if offload.IsOn(name) {
			c.report(severity, subject, "%s has %v on%s", name, offload, why).fix("ethtool", "-K", name, offload, "off")
		}
	}
	attrs := link.Attrs()
	const (
		merges    = ", so frames merge beyond the MTU and are dropped"
		nodeFixes = "; the node turns it off when it starts"
	)
	requireOff(attrs.Name, netdev.LRO, Error, merges)
	switch c.Driver {
	case "afpacket":
		requireOff(attrs.Name, netdev.GRO, Warning, nodeFixes)
	case "afxdp":
		requireOff(attrs.Name, netdev.RxVLAN, Warning, nodeFixes)
	default: // DPDK's af_packet device
		requireOff(attrs.Name, netdev.GRO, Error, merges)
	}
	// A veth's other end can be seen only if it is in this namespace.
	if peer, err := netlink.LinkByIndex(attrs.ParentIndex); link.Type() == "veth" && attrs.NetNsID < 0 && err == nil {
		why := ", so it hands " + attrs.Name + " frames that are not as on a wire"
		requireOff(peer.Attrs().Name, netdev.TxChecksum, Warning, why)
		if c.Driver == "afxdp" {
			requireOff(peer.Attrs().Name, netdev.TxVLAN, Warning, why)
		}
	}
}

// checkXDP checks that the interface has one queue for each worker, and no other XDP program.
func (c *checker) checkXDP(subject string, attrs *netlink.LinkAttrs) {
	err := netdev.CheckQueues(attrs.Name, c.Workers)
	if queues, ok := errors.AsType[*netdev.QueuesError](err); ok {
		finding := c.report(Error, subject, "%s has %d queues in and %d out, and needs one for each of the %d workers",
			attrs.Name, queues.Receiving, queues.Sending, c.Workers)
		var words []any
		for _, word := range queues.Command {
			words = append(words, word)
		}
		finding.fix(words...)
	} else if err != nil {
		c.report(Error, subject, "%v", err)
	}
	if attrs.Xdp != nil && attrs.Xdp.Attached && !c.Running {
		mode := "xdp"
		if attrs.Xdp.AttachMode == nl.XDP_ATTACHED_SKB {
			mode = "xdpgeneric"
		}
		c.report(Error, subject, "%s has an XDP program already; %s", attrs.Name, runningHint).
			fix("ip", "link", "set", "dev", attrs.Name, mode, "off")
	}
}
