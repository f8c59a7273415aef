package preflight

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/control/vip"
)

const ifRunning = "if that is this node, check with --running"

func (c *checker) checkListeners() {
	listeners := [][2]string{
		{
			"members",
			c.PeerAddress(),
		},
		{"listen.api", c.Listen.API},
		{"listen.metrics", c.Listen.Metrics},
		{"listen.status", c.Listen.Status},
	}
	for i, entry := range listeners {
		subject, address := entry[0], entry[1]
		for _, earlier := range listeners[:i] {
			if collide(address, earlier[1]) {
				c.report(Error, subject, "%s is also the port of %s; choose another", address, earlier[0])
			}
		}
		listener, err := net.Listen("tcp", address)
		if err == nil {
			err = listener.Close()
		}
		c.explainBinding(subject, address, err)
	}
}

func collide(first, second string) bool {
	a, _ := netip.ParseAddrPort(first)
	b, _ := netip.ParseAddrPort(second)
	return a.Port() != 0 && a.Port() == b.Port() && (a == b || a.Addr().IsUnspecified() || b.Addr().IsUnspecified())
}

func (c *checker) checkPFCP() {
	const subject = "cluster.pfcp.address"
	address := settings.Of(c.Cluster).PFCP.Address
	if !address.IsValid() {
		return
	}
	if _, err := vip.NeedsClaim(address.Addr()); err != nil {
		c.report(Error, subject, "%v; choose a free address of the control network", err)
	}
	socket, err := new(vip.Host).Listen(address)
	if err == nil {
		err = socket.Close()
	}
	c.explainBinding(subject, address.String(), err)
}

func (c *checker) explainBinding(subject, address string, err error) {
	switch {
	case err == nil, errors.Is(err, unix.EADDRINUSE) && c.Running:
	case errors.Is(err, unix.EADDRINUSE):
		c.report(Error, subject, "%s is in use; stop the program that `ss -tulpn` shows, or choose another port; %s", address, ifRunning)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		c.report(Error, subject, "%s is not on this machine; use an address that `ip address` lists, or add this one", address)
	case errors.Is(err, unix.EACCES):
		c.report(Error, subject, "%s takes CAP_NET_BIND_SERVICE; choose a port from 1024 up", address)
	default:
		c.report(Error, subject, "%v", err)
	}
}
