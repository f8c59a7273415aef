package node

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/internal/control/pfcp"
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/ribpartition"
)

// Host holds what a node takes from its machine, so that a test can supply substitutes.
// The node closes the driver and the listeners.
type Host struct {
	// Driver sends and receives the frames of the access, core and interconnect links.
	Driver port.Driver
	// These listeners accept the other nodes, the API's clients, Prometheus and the status page's readers.
	Peer, API, Metrics, Status net.Listener
	// PFCP adds the cluster's PFCP address to one of this machine's interfaces, and opens a socket on that address.
	PFCP pfcp.Host
	// Dial connects to the other nodes. If it is nil, TCP is used.
	Dial ribpartition.DialFunc
	Log  zerolog.Logger
	// ElectionTimeout is raft's election timeout, or 0 for the default.
	ElectionTimeout time.Duration
}

// OpenHost opens the TCP listeners and the devices that conf names.
func OpenHost(conf *config.Node, log zerolog.Logger) (host Host, err error) {
	host.Log, host.PFCP = log, &vip.Host{}
	listen := func(field, address string) net.Listener {
		listener, listenErr := net.Listen("tcp", address)
		if listenErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w; it must be a free port on an address of this machine", field, listenErr))
		}
		return listener
	}
	host.Peer = listen("members", conf.PeerAddress())
	host.API = listen("listen.api", conf.Listen.API)
	host.Metrics = listen("listen.metrics", conf.Listen.Metrics)
	host.Status = listen("listen.status", conf.Listen.Status)
	if err != nil {
		return host, err
	}
	host.Driver, err = openDriver(conf, log)
	if err != nil {
		return host, fmt.Errorf("links: %w", err)
	}
	return host, nil
}

// close closes the driver and the listeners, except for Peer, which the RIB (the session store) closes.
func (h *Host) close() error {
	return errors.Join(h.API.Close(), h.Metrics.Close(), h.Status.Close(), h.Driver.Close())
}

// openDriver opens the links' devices with the driver that conf chooses.
func openDriver(conf *config.Node, log zerolog.Logger) (port.Driver, error) {
	ports := conf.Ports()
	switch conf.Driver {
	case "dpdk":
		return dpdk.Open(ports, conf.EAL)
	case "afxdp":
		driver, err := afxdp.Open(ports)
		if err != nil {
			return driver, err
		}
		for id, device := range ports.Devices {
			log.Info().Str("device", device.Name).Str("mode", driver.Mode(port.ID(id))).Msg("attached XDP")
		}
		return driver, nil
	default:
		return afpacket.Open(ports)
	}
}
