package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/bricks/bricks/internal/inet"
)

var fixedHosts = []string{"ran", "net", "ctl", "router", "switch"}

func (l *Lab) hosts() []string { return slices.Concat(fixedHosts, l.Members) }

// otherSide is the bridge that a link's other half is on, while it is split.
func otherSide(link Link) string { return string(link) + "2" }

// switchPort is the switch's end of a host's cable. Names are limited to 15 bytes.
func switchPort(host string, link Link) string { return fmt.Sprintf("%s-%.4s", host, link) }

func (l *Lab) buildNetwork() error {
	for _, host := range fixedHosts {
		if err := l.createHost(host, host != "switch"); err != nil {
			return err
		}
	}
	steps := []func() error{
		func() error { return l.In("switch", createBridges) },
		func() error { return l.plug(end{"ctl", "eth0", 0, Control.Prefixes(2)}, Control) },
	}
	for _, name := range l.Members {
		steps = append(steps, func() error { return l.attachNode(name) })
	}
	if !l.Direct {
		steps = append(steps, l.buildRouter)
	}
	return inTurn(steps...)
}

func (l *Lab) buildRouter() error {
	const controlRouter, waitingBytes = 254, "8388608"
	return inTurn(
		func() error { return l.plug(end{"router", "access", 0, Access.Prefixes(routerHost)}, Access) },
		func() error { return l.plug(end{"router", "core", 0, Core.Prefixes(routerHost)}, Core) },
		func() error { return l.plug(end{"router", "control", 0, Control.Prefixes(controlRouter)}, Control) },
		func() error {
			return l.In("ctl", func() error { return route("0.0.0.0/0", "eth0", Control.Addresses(controlRouter)...) })
		},
		func() error { return l.attachEdge("ran", 1, 3, SimRAN) },
		func() error { return l.attachEdge("net", 2, 5, SimServers) },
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

func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func createBridges() error {
	// Where br_netfilter is loaded, it would reassemble and check bridged packets.
	_ = sysctl(map[string]string{"bridge/bridge-nf-call-iptables": "0", "bridge/bridge-nf-call-ip6tables": "0"})
	for _, link := range Links {
		for _, name := range []string{string(link), otherSide(link)} {
			attributes := netlink.NewLinkAttrs()
			attributes.Name = name
			if err := errors.Join(
				netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attributes, MulticastSnooping: new(false)}),
				configure(name),
			); err != nil {
				return fmt.Errorf("create bridge %s: %w", name, err)
			}
		}
	}
	return nil
}

func (l *Lab) plug(e end, link Link) error {
	if l.Direct && edges[link] != "" {
		return l.cableDirectly(e, link)
	}
	if err := l.cable(e, end{host: "switch", device: switchPort(e.host, link)}, link.mtu()); err != nil {
		return err
	}
	return l.Patch(e.host, Whole, link)
}

// attachEdge puts ran or net, with hosts 2 to last, behind the router.
func (l *Lab) attachEdge(host string, network, last int, simulated []netip.Addr) error {
	v4 := func(n int) string { return fmt.Sprintf("198.18.%d.%d", network, n) }
	v6 := func(n int) string { return fmt.Sprintf("2001:db8:%d::%d", network, n) }
	edge := end{host: host, device: "eth0", addresses: []string{v6(2) + "/64"}}
	for n := 2; n <= last; n++ {
		edge.addresses = append(edge.addresses, v4(n)+"/24")
	}
	if err := l.cable(edge, end{"router", host, RouterMAC, []string{v4(routerHost) + "/24", v6(routerHost) + "/64"}}, MTU); err != nil {
		return err
	}
	return errors.Join(l.In(host, func() error {
		return errors.Join(route("0.0.0.0/0", "eth0", v4(routerHost)), route("::/0", "eth0", v6(routerHost)))
	}), l.In("router", func() error {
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
	}))
}

// attachNode gives the kernel an address on the control link only; the other
// links are the data plane's.
func (l *Lab) attachNode(name string) error {
	err := l.createHost(name, false)
	for _, link := range Links {
		e := end{host: name, device: string(link), mac: NodeMAC(name, link)}
		if link == Control {
			e.addresses = link.Prefixes(NodeHost(name))
		}
		if err == nil {
			err = l.plug(e, link)
		}
	}
	return err
}

// Route makes the router spread traffic over these nodes.
func (l *Lab) Route(nodes []string) error {
	nextHops := func(link Link, family inet.Family) (gateways []string) {
		for _, name := range nodes {
			gateways = append(gateways, link.Addresses(NodeHost(name))[family])
		}
		return gateways
	}
	return l.In("router", func() error {
		err := route(services, "core", nextHops(Core, inet.V4)...)
		for _, family := range []inet.Family{inet.V4, inet.V6} {
			err = errors.Join(err,
				route(netip.PrefixFrom(GTPU[family], GTPU[family].BitLen()).String(), "access", nextHops(Access, family)...),
				route(Subscribers[family].String(), "core", nextHops(Core, family)...))
		}
		return err
	})
}
