package preflight

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/control/vip"
)

// runningHint ends a finding about something that is in use, perhaps by the node itself.
const runningHint = "if that is this node, check with --running"

// checkListeners checks that the node's TCP listeners have distinct ports, and binds each for a moment.
func (c *checker) checkListeners() {
	listeners := []struct{ subject, address string }{
		{"members", c.PeerAddress()},
		{"listen.api", c.Listen.API},
		{"listen.metrics", c.Listen.Metrics},
		{"listen.status", c.Listen.Status},
	}
	for i, entry := range listeners {
		for _, earlier := range listeners[:i] {
			if portsCollide(entry.address, earlier.address) {
				c.report(Error, entry.subject, "%s is also the port of %s; choose another", entry.address, earlier.subject)
			}
		}
		listener, err := net.Listen("tcp", entry.address)
		if err == nil {
			err = listener.Close()
		}
		c.reportBindError(entry.subject, entry.address, err)
	}
}

// portsCollide reports whether two addresses with ports cannot both be bound.
func portsCollide(first, second string) bool {
	a, _ := netip.ParseAddrPort(first)
	b, _ := netip.ParseAddrPort(second)
	return a.Port() != 0 && a.Port() == b.Port() && (a == b || a.Addr().IsUnspecified() || b.Addr().IsUnspecified())
}

// checkPFCP checks that the node could take the cluster's PFCP address (N4, Sx), and bind its UDP port.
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
	c.reportBindError(subject, address.String(), err)
}

// reportBindError turns the error of binding an address, if any, into a finding that says what to do.
func (c *checker) reportBindError(subject, address string, err error) {
	switch {
	case err == nil, errors.Is(err, unix.EADDRINUSE) && c.Running:
	case errors.Is(err, unix.EADDRINUSE):
		c.report(Error, subject, "%s is in use; stop the program that `ss -tulpn` shows, or choose another port; %s", address, runningHint)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		c.report(Error, subject, "%s is not on this machine; use an address that `ip address` lists, or add this one", address)
	case errors.Is(err, unix.EACCES):
		c.report(Error, subject, "%s takes CAP_NET_BIND_SERVICE; choose a port from 1024 up", address)
	default:
		c.report(Error, subject, "%v", err)
	}
}
