// Package failover decides which node handles which packets while nodes come and go.
//
// Sessions are grouped into slots, which fail over as a whole. The global partition table (GPT)
// maps a packet's TEID or UE address to its slot. Each slot has a short list of holders: the nodes that have its FIB
// entries, in order of preference. The first holder is the handler, and the second is the standby.
//
// Two mechanisms keep that list useful:
//
//   - Within milliseconds, each node's [Detector] steers around holders whose heartbeats have
//     stopped, and picks the node that answers for their addresses. The caller passes every
//     [Heartbeat] that arrives to [Detector.Receive], and calls [Detector.Tick] at a fixed interval.
//     It forwards by the [View] that Tick returns, and sends Tick's heartbeat to every peer.
//   - Within seconds, the cluster's leader rewrites the lists with [WantedHolders] and
//     [NextHolders], and moves raft replicas with [PlaceShards].
//
// Nodes need not agree on a view, because either holder handles a packet correctly.
// Nothing in this package does I/O or reads a clock.
package failover
