// Package transport carries all of a node's raft groups and its peer gRPC over one TCP port.
//
// A [Mux] owns the listener. The caller runs [Mux.Serve], and opens a numbered [Stream] for
// each raft group and one, [GRPCStream], for the gRPC server. A [ClientPool] keeps the gRPC
// connections to other nodes.
//
// A peer's address is INCARNATION@HOST:PORT, where the incarnation is the random ID of the
// peer's data directory. A connection opens with
//
//	| "BRK" | version (1) | stream (2) | size (1) | the incarnation that it is meant for |
//
// and the listener answers with one byte if it takes the connection. It refuses a connection
// that is meant for another incarnation, so a node whose disk was wiped never gets the raft
// messages of its former self. Only gRPC may leave the incarnation empty, which a node does
// while it looks for its cluster.
package transport
