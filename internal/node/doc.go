// Package node joins the parts of one node: the RIB (the replicated session store), the forwarder, the PFCP server, the
// gRPC API, the metrics and the status page. It is the only package that knows them all.
//
// A program runs a node in four steps:
//
//  1. [OpenHost] opens the listeners and the packet driver that the configuration names.
//     A test may fill in a [Host] with substitutes instead.
//  2. [New] puts the listeners behind TLS, and opens the RIB in the data directory.
//  3. [Node.Run] serves the API, the metrics and the status page at once. It then joins the cluster,
//     starts the forwarder, loads the sessions and begins to take traffic.
//  4. For a planned stop, [Node.HandOver] gives the node's work to its peers before Run's context ends.
//
// The control plane reaches the forwarder only through the messages of package link. This package turns
// the RIB's updates into such messages. The updates are of the cluster's description, and of the forwarder's two
// tables: the GPT, which leads to the node that handles a packet, and the FIB, which has the sessions' rules.
//
// Each call of the API is authorized by the caller's certificate, and is written to the audit log unless it
// is read-only. The other nodes call this one's Inspect service, on the RIB's listener, for what only its
// forwarder knows.
//
// [Salvage] needs no running node: it writes a backup from data directories.
package node
