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

func (c *checker) checkInterface(subject string, device port.Device) {
	name := device.Name
	link, err := netlink.LinkByName(name)
	if err != nil || link.Attrs().Name != name { // the drivers know no alternative names
		c.report(Error, subject, "there is no interface %q; name one that `ip link` lists", name)
		return
	}
	state := link.Attrs()
	if state.EncapType != "ether" {
		c.report(Error, subject, "%s is not an Ethernet interface; name one that is", name)
		return
	}
	if state.MTU < device.MTU {
		c.report(Error, subject, "%s has an MTU of %d, and needs %d", name, state.MTU, device.MTU).
			fix("ip", "link", "set", "dev", name, "mtu", device.MTU)
	}
	if state.Flags&net.FlagUp == 0 {
		c.report(Error, subject, "%s is down", name).fix("ip", "link", "set", "dev", name, "up")
	} else if state.RawFlags&unix.IFF_LOWER_UP == 0 {
		c.report(Error, subject, "%s has no carrier; plug it in, and bring its other end up", name)
	}
	c.checkKernelKeepsOff(subject, link)
	c.checkOffloads(subject, link)
	if c.Driver == "afxdp" {
		c.checkXDP(subject, state)
	}
}

func (c *checker) checkKernelKeepsOff(subject string, link netlink.Link) {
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
	if path := "/proc/sys/net/ipv4/conf/" + name + "/forwarding"; c.Driver != "afxdp" && readSetting(path) == "1" {
		c.report(Warning, subject, "the kernel routes what arrives on %s too, so packets may leave twice", name).fixByWriting(0, path)
	}
}

func (c *checker) checkOffloads(subject string, link netlink.Link) {
	wantOff := func(name string, offload netdev.Offload, severity Severity, why string) {
		if offload.IsOn(name) {
			c.report(severity, subject, "%s has %v on%s", name, offload, why).fix("ethtool", "-K", name, offload, "off")
		}
	}
	state := link.Attrs()
	const merges, mended = ", so frames merge beyond the MTU and are dropped", "; the node turns it off when it starts"
	wantOff(state.Name, netdev.LRO, Error, merges)
	switch c.Driver {
	case "afpacket":
		wantOff(state.Name, netdev.GRO, Warning, mended)
	case "afxdp":
		wantOff(state.Name, netdev.RxVLAN, Warning, mended)
	default:
		wantOff(state.Name, netdev.GRO, Error, merges)
	}
	// A veth's other end can be seen only if it is in this namespace.
	if peer, err := netlink.LinkByIndex(state.ParentIndex); link.Type() == "veth" && state.NetNsID < 0 && err == nil {
		why := ", so it hands " + state.Name + " frames that are not as on a wire"
		wantOff(peer.Attrs().Name, netdev.SendChecksums, Warning, why)
		if c.Driver == "afxdp" {
			wantOff(peer.Attrs().Name, netdev.SendTags, Warning, why)
		}
	}
}

func (c *checker) checkXDP(subject string, state *netlink.LinkAttrs) {
	err := netdev.CheckQueues(state.Name, c.Workers)
	if queues, is := errors.AsType[*netdev.QueuesError](err); is {
		finding := c.report(Error, subject, "%s has %d queues in and %d out, and needs one for each of the %d workers",
			state.Name, queues.Receiving, queues.Sending, c.Workers)
		var words []any
		for _, word := range queues.Command {
			words = append(words, word)
		}
		finding.fix(words...)
	} else if err != nil {
		c.report(Error, subject, "%v", err)
	}
	if state.Xdp != nil && state.Xdp.Attached && !c.Running {
		mode := "xdp"
		if state.Xdp.AttachMode == nl.XDP_ATTACHED_SKB {
			mode = "xdpgeneric"
		}
		c.report(Error, subject, "%s has an XDP program already; %s", state.Name, ifRunning).
			fix("ip", "link", "set", "dev", state.Name, mode, "off")
	}
}
