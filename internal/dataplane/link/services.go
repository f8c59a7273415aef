package link

import (
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/inet"
)

// This file has the messages by which the control plane runs the forwarder's load balancer. The type that a message
// embeds gives its kind: a query[R] has a reply of type R, and an order may wait for a worker (a forwarding thread).

// A service is an address whose connections the forwarder spreads over back ends. Each revision
// of a service needs a lookup table that is the same on all nodes: one node builds the table, and
// the others install its encoded parts, its images. Forwarders announce new connections to each other over the
// interconnect, and the control plane copies the connections whose announcements were lost.

const (
	// MaxBackends is how many back ends a service can have.
	MaxBackends = 256
	// MaxConnections is the highest limit on connections that can be set. With more, building
	// one image of a service's table would hold up new connections for too long.
	MaxConnections = 1 << 21
)

// Service describes an address whose traffic is spread over back ends.
type Service struct {
	Address inet.Addr
	// Revision changes whenever another field of the service changes.
	Revision uint64
	// ByConnection chooses a back end for each connection. Otherwise all of a UE's connections share one.
	ByConnection bool
	IdleTimeout  time.Duration
	// Backends lists the healthy back ends.
	Backends []Backend
}

// Backend is one of a service's servers.
type Backend struct {
	Address inet.Addr
	// Weight is the back end's share of new UEs or connections. With 0, the back end keeps only those that it has.
	Weight int
}

// ServiceRevision names one revision of a service.
type ServiceRevision struct {
	Address  inet.Addr
	Revision uint64
}

// ListServices asks for the current revision of each service, and whether that revision has its table.
type ListServices struct {
	query[map[ServiceRevision]bool]
}

// GetServiceTable asks for the images of a service's table, which the forwarder builds first
// if it has none. The reply is nil if the forwarder has another revision of the service.
type GetServiceTable struct {
	query[[][]byte]
	Service ServiceRevision
}

// InstallServiceTable gives a service the table that another node has built.
type InstallServiceTable struct {
	query[Refusal]
	Service ServiceRevision
	Images  [][]byte
}

// CountConnections asks how many connections to services the forwarder remembers.
type CountConnections struct{ query[ConnectionCounts] }

// ConnectionCounts is the reply to CountConnections.
type ConnectionCounts struct {
	Total int
	// ByBackend is keyed by a service's address and a back end's.
	ByBackend map[[2]inet.Addr]int
}

// TakeAnnouncementLoss asks whether another node's announcements of new connections were lost. Each loss is reported
// once.
type TakeAnnouncementLoss struct{ query[AnnouncementLoss] }

// AnnouncementLoss is the reply to TakeAnnouncementLoss.
type AnnouncementLoss struct {
	Lost bool
	From failover.Node
	// Within is the value that a CopyConnections sent to that node now would need, to make up for the loss.
	Within time.Duration
}

// CopyConnections asks for the connections that were announced or renewed in the last period of length Within.
type CopyConnections struct {
	query[CopiedConnections]
	Within time.Duration
	// From is 0 at first, and then the previous reply's Next.
	From uint32
}

// CopiedConnections is one part of the reply to CopyConnections.
type CopiedConnections struct {
	Part []byte // at most 1,024 connections, in the form that MergeConnections takes
	Next uint32
	Done bool
}

// MergeConnections adds the connections of another node's copy to those that the forwarder knows.
type MergeConnections struct {
	query[Refusal]
	Part []byte
}

// Endpoint is a TCP port of a back end.
type Endpoint struct {
	Address inet.Addr
	Port    uint16
}

// ProbeTCP queues a health check: a SYN on the core link, and a reset if the back end accepts it.
// The order fails if the node has no route there, since silence would then say nothing of the back end.
type ProbeTCP struct {
	order
	Endpoint Endpoint
}

// TakeTCPAnswers asks for up to 8,192 endpoints that have accepted a ProbeTCP since the last TakeTCPAnswers.
type TakeTCPAnswers struct{ query[[]Endpoint] }
