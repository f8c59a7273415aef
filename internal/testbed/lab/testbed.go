package lab

import (
	"context"
	"net"
	"net/netip"

	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// Testbed is a running cluster with a network around it: a [Lab], or a cluster that
// package inprocess runs within this process.
type Testbed interface {
	// Dial opens a TCP connection on the control network, from the operator's host.
	Dial(ctx context.Context, address string) (net.Conn, error)
	// DialAPI is like Dial, but presents an admin's certificate if the nodes use TLS.
	DialAPI(ctx context.Context, address string) (net.Conn, error)
	// ListenUDP opens a socket on the operator's host, for an SMF. Port 0 picks a free port.
	ListenUDP(address netip.AddrPort) (inet.Socket, error)
	// OpenWire returns the driver through which a simulator plays the base stations SimRAN
	// (device 0) and the servers SimServers (device 1). Its frames go from SimMAC to RouterMAC.
	OpenWire() (port.Driver, error)
	// Nodes returns the nodes' names, in a slice that the caller may change.
	Nodes() []string

	// Kill stops a node with no warning, as a crash would.
	Kill(name string) error
	// Start restarts a node with its data, and returns once it forwards.
	Start(ctx context.Context, name string) error
	// Isolate silently cuts all of a node's links.
	Isolate(name string) error
	// Heal mends all of a node's links.
	Heal(name string) error

	// Down kills the nodes, and removes the network and all data.
	Down() error
}

// Connect returns a client of all of a testbed's nodes.
func Connect(t Testbed) (*client.Client, error) { return client.New(Servers(t.Nodes()), t.DialAPI) }
