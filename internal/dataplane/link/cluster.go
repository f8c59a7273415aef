package link

import (
	"net/netip"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// This file has the messages by which the control plane tells the forwarder about the cluster and its own node. The
// type that a message embeds gives its kind: a command has no reply.

// SetCluster replaces what the forwarder knows of the cluster. Workers (the forwarding threads) use the new
// description from their next burst of packets.
type SetCluster struct {
	command
	Cluster Cluster
}

// Cluster is the cluster's members and settings, as far as they bear on packets.
type Cluster struct {
	failover.Layout
	// ID is in every interconnect frame, so that a node ignores the frames of another cluster.
	ID uint32

	// Addresses has every member's addresses, by link.
	Addresses map[failover.Node][port.MaxLinks][]netip.Addr
	// GTPU has the cluster's tunnel addresses, at most one of each family.
	GTPU []netip.Addr
	// Protected lists networks that subscribers may not reach. The addresses above
	// and the node's access and interconnect networks are protected in any case.
	Protected []netip.Prefix

	// FlowKeys makes the forwarder look downlink TCP and UDP up by the 5-tuple, not by the UE's address.
	FlowKeys bool
	// RefuseOversize makes the forwarder answer with ICMP too-big, where the packet forbids fragmenting,
	// instead of fragmenting its tunnel packet.
	RefuseOversize bool

	// Instances lists the VLANs of the core link that are network instances of their own.
	// Each VLAN has the same addresses and gateways as the default network instance.
	Instances []uint16
	Buffering Buffering

	Services []Service // the load-balanced addresses
	// MaxConnections limits the connections to all services together.
	MaxConnections int
}

// Buffering limits the downlink packets that wait for idle UEs.
type Buffering struct {
	SessionPackets, NodeBytes int
	Timeout                   time.Duration
}

// SetCondition says how far the control plane has filled the tables, and whether the node wants
// traffic. The next heartbeat tells the other nodes. Until the first SetCondition the node takes no traffic.
type SetCondition struct {
	command
	Condition failover.Condition
}

// Health is what the forwarder reports to the control plane about its own node and the other nodes.
type Health struct {
	// View says which nodes serve, and which of them handles each slot (a group of sessions that fail over together).
	failover.View
	// Trouble describes what is wrong with this node, such as a link that is down. It is empty if nothing is.
	Trouble string
	// Hangs says that the trouble is a worker that has stopped polling.
	Hangs bool
}
