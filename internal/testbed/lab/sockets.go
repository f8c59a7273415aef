package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/inet"
)

// Dial implements [Testbed]: it connects from ctl, the operator's host on the control network.
func (l *Lab) Dial(ctx context.Context, address string) (conn net.Conn, err error) {
	err = l.In("ctl", func() error {
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
		return err
	})
	return conn, err
}

// ListenUDP implements [Testbed]: it listens on the operator's host.
func (l *Lab) ListenUDP(address netip.AddrPort) (socket inet.Socket, err error) {
	err = l.In("ctl", func() error {
		socket, err = inet.Listen(address, nil)
		return err
	})
	return socket, err
}

// OpenWire implements [Testbed]: it opens the interfaces of the base stations' and the servers' namespaces.
func (l *Lab) OpenWire() (port.Driver, error) {
	if l.Direct {
		return l.openDirectWire()
	}
	return l.openDevices(hostDevice{host: "ran", device: "eth0"}, hostDevice{host: "net", device: "eth0"})
}

// OpenTap returns a driver that receives copies of the frames that reach a node, or the
// router, on the access link (device 0) and the core link (device 1).
func (l *Lab) OpenTap(name string) (port.Driver, error) {
	if l.Driver != "afxdp" || NodeNumber(name) == 0 {
		return l.openDevices(hostDevice{host: name, device: string(Access)}, hostDevice{host: name, device: string(Core)})
	}
	// XDP takes frames before a socket can see them, so this watches them leave the switch.
	driver, err := l.openDevices(
		hostDevice{host: "switch", device: switchPort(name, Access)},
		hostDevice{host: "switch", device: switchPort(name, Core)},
	)
	if err != nil {
		return nil, err
	}
	if err := driver.SeeOutgoing(); err != nil {
		return nil, errors.Join(err, driver.Close())
	}
	return switchTap{driver, name}, nil
}

// switchTap is a tap on the switch's ports to a node. It reports the node's Ethernet addresses as its own.
type switchTap struct {
	port.Driver
	node string
}

func (t switchTap) MAC(id port.ID) inet.MAC { return NodeMAC(t.node, Links[id]) }

// hostDevice names a network interface in a host's namespace.
type hostDevice struct{ host, device string }

// openDevices opens one AF_PACKET driver over interfaces that may be in different namespaces.
func (l *Lab) openDevices(devices ...hostDevice) (*afpacket.Driver, error) {
	conf := port.Config{Queues: 1}
	for _, d := range devices {
		conf.Devices = append(conf.Devices, port.Device{Name: d.device, MTU: MTU})
	}
	return afpacket.OpenWithin(conf, func(id port.ID, open func() error) error { return l.In(devices[id].host, open) })
}
