package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/bricks/bricks/internal/inet"
)

// fixedHosts are the namespaces besides the nodes': base stations (ran), servers (net), the
// operator and the SMF (ctl), the router, and the switch that holds the links' bridges.
var fixedHosts = []string{"ran", "net", "ctl", "router", "switch"}

func (l *Lab) hosts() []string { return slices.Concat(fixedHosts, l.Members) }

// splitBridge names a link's second bridge, to which hosts move while the link is split in two.
func splitBridge(link Link) string { return string(link) + "2" }

// switchPort names the switch's end of a host's cable. Interface names are limited to 15 bytes.
func switchPort(host string, link Link) string { return fmt.Sprintf("%s-%.4s", host, link) }

// buildNetwork creates every namespace, the links' bridges, and the veth pairs (cables) between them.
func (l *Lab) buildNetwork() error {
	for _, host := range fixedHosts {
		stack := dualStack
		if host == "switch" {
			stack = ipv4Only
		}
		if err := l.createHost(host, stack); err != nil {
			return err
		}
	}
	const ctlHost = 2 // the host number of ctl, which gives it the address SMF
	steps := []func() error{
		func() error { return l.In("switch", createBridges) },
		func() error {
			return l.attachToLink(vethEnd{host: "ctl", device: "eth0", addresses: Control.Prefixes(ctlHost)}, Control)
		},
	}
	for _, name := range l.Members {
		steps = append(steps, func() error { return l.attachNode(name) })
	}
	if !l.Direct {
		steps = append(steps, l.buildRouter)
	}
	return runSteps(steps...)
}

// buildRouter cables the router to the links and to ran and net, and sets up ECMP over the nodes.
func (l *Lab) buildRouter() error {
	const (
		controlRouter = 254       // the router's host number on the control link
		waitingBytes  = "8388608" // how much may queue for a neighbour that is not yet resolved

		ranSubnet, ranLastHost = 1, 3 // ran has 198.18.1.2 and .3
		netSubnet, netLastHost = 2, 5 // net has 198.18.2.2 to .5
	)
	attach := func(link Link, hostNumber int) error {
		return l.attachToLink(vethEnd{host: "router", device: string(link), addresses: link.Prefixes(hostNumber)}, link)
	}
	return runSteps(
		func() error { return attach(Access, routerHost) },
		func() error { return attach(Core, routerHost) },
		func() error { return attach(Control, controlRouter) },
		func() error {
			return l.In("ctl", func() error { return setRoute("0.0.0.0/0", "eth0", Control.Addresses(controlRouter)...) })
		},
		func() error { return l.attachEdge("ran", ranSubnet, ranLastHost, SimRAN) },
		func() error { return l.attachEdge("net", netSubnet, netLastHost, SimServers) },
		func() error {
			return l.In("router", func() error {
				return sysctl(map[string]string{
					"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1",
					"ipv4/fib_multipath_hash_policy": "1", "ipv6/fib_multipath_hash_policy": "1", // by 5-tuple
					// The first burst must be able to wait for a node that shares its core with the sender.
					"ipv4/neigh/access/unres_qlen_bytes": waitingBytes, "ipv6/neigh/access/unres_qlen_bytes": waitingBytes,
					"ipv4/neigh/core/unres_qlen_bytes": waitingBytes, "ipv6/neigh/core/unres_qlen_bytes": waitingBytes,
				})
			})
		},
		func() error { return l.Route(l.Members) },
	)
}

// runSteps runs steps in order, and stops at the first error.
func runSteps(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// createBridges makes each link's two bridges in the calling thread's namespace.
func createBridges() error {
	// Where br_netfilter is loaded, it would reassemble and check bridged packets.
	_ = sysctl(map[string]string{"bridge/bridge-nf-call-iptables": "0", "bridge/bridge-nf-call-ip6tables": "0"})
	for _, link := range Links {
		for _, name := range []string{string(link), splitBridge(link)} {
			attributes := netlink.NewLinkAttrs()
			attributes.Name = name
			addErr := netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attributes, MulticastSnooping: new(false)})
			if err := errors.Join(addErr, configureDevice(name)); err != nil {
				return fmt.Errorf("create bridge %s: %w", name, err)
			}
		}
	}
	return nil
}

// attachToLink cables a host's interface to a link's bridge. In a direct lab, which has no router, the access
// and core links have no bridge, and the cable goes straight to ran or net.
func (l *Lab) attachToLink(e vethEnd, link Link) error {
	if l.Direct && edgeHosts[link] != "" {
		return l.cableDirectly(e, link)
	}
	if err := l.cable(e, vethEnd{host: "switch", device: switchPort(e.host, link)}, link.mtu()); err != nil {
		return err
	}
	return l.SetCableState(e.host, Connected, link)
}

// attachEdge puts ran or net behind the router, on 198.18.<network>.0/24 with the host numbers 2
// to last. The router gets static neighbour entries for the addresses that the simulator plays.
func (l *Lab) attachEdge(host string, network, last int, simulated []netip.Addr) error {
	v4 := func(n int) string { return fmt.Sprintf("198.18.%d.%d", network, n) }
	v6 := func(n int) string { return fmt.Sprintf("2001:db8:%d::%d", network, n) }
	edge := vethEnd{host: host, device: "eth0", addresses: []string{v6(2) + "/64"}}
	for n := 2; n <= last; n++ {
		edge.addresses = append(edge.addresses, v4(n)+"/24")
	}
	routerEnd := vethEnd{host: "router", device: host, mac: RouterMAC, addresses: []string{v4(routerHost) + "/24", v6(routerHost) + "/64"}}
	if err := l.cable(edge, routerEnd, MTU); err != nil {
		return err
	}
	routeErr := l.In(host, func() error {
		return errors.Join(setRoute("0.0.0.0/0", "eth0", v4(routerHost)), setRoute("::/0", "eth0", v6(routerHost)))
	})
	neighbourErr := l.In("router", func() error {
		link, err := netlink.LinkByName(host)
		for _, a := range simulated {
			if err == nil {
				err = netlink.NeighSet(
					&netlink.Neigh{
						LinkIndex:    link.Attrs().Index,
						State:        netlink.NUD_PERMANENT,
						IP:           a.AsSlice(),
						HardwareAddr: hardwareAddress(SimMAC),
					},
				)
			}
		}
		return err
	})
	return errors.Join(routeErr, neighbourErr)
}

// attachNode makes a node's namespace, and cables it to every link. The kernel gets an
// address on the control link only, since the forwarder owns the other links.
func (l *Lab) attachNode(name string) error {
	err := l.createHost(name, ipv4Only)
	for _, link := range Links {
		e := vethEnd{host: name, device: string(link), mac: NodeMAC(name, link)}
		if link == Control {
			e.addresses = link.Prefixes(NodeHost(name))
		}
		if err == nil {
			err = l.attachToLink(e, link)
		}
	}
	return err
}

// Route makes the router spread traffic over the given nodes, by ECMP.
func (l *Lab) Route(nodes []string) error {
	nextHops := func(link Link, family inet.Family) (gateways []string) {
		for _, name := range nodes {
			gateways = append(gateways, link.Addresses(NodeHost(name))[family])
		}
		return gateways
	}
	return l.In("router", func() error {
		err := setRoute(services, "core", nextHops(Core, inet.V4)...)
		for _, family := range []inet.Family{inet.V4, inet.V6} {
			err = errors.Join(err,
				setRoute(netip.PrefixFrom(GTPU[family], GTPU[family].BitLen()).String(), "access", nextHops(Access, family)...),
				setRoute(Subscribers[family].String(), "core", nextHops(Core, family)...))
		}
		return err
	})
}

// AddCable gives a node a spare interface: a veth pair to the switch's namespace, which is
// attached to no bridge. Both ends are named device, and the node's end has the address RouterMAC.
func (l *Lab) AddCable(name, device string) error {
	return l.cable(vethEnd{host: name, device: device, mac: RouterMAC}, vethEnd{host: "switch", device: device}, MTU)
}
