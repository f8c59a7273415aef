// Package balancer is the load balancer of services, after Concury (Shi et al., 2019). A service is
// an address whose traffic is spread over servers, its back ends. The package does no I/O and
// reads no clock: callers pass the time as a duration since a start of their choice.
//
// Each node has one [Balancer]. The control plane gives it the services with
// [Balancer.SetServices], and each service's [Pool] a [Table], which one node builds for all.
// A worker loads the [Directory] of services once for a burst. It calls [Balancer.Forward] for
// packets to a service, and [Balancer.Reply] for packets from a back end.
//
// A state (Concury's word) is the unit that must keep its back end: a device, which is a UE's
// IPv4 address or IPv6 /64, or a single connection. A Table maps each state that it was built
// from to that state's back end, and any other state to a random back end by the weights. A
// Table holds no keys, changes only with the pool, and is the same on every node.
//
// In place of Concury's agents on the servers, a node learns each connection from its first
// packet, and announces it to the other nodes. Replies need the connections too, to get their
// service's address back. A later packet takes two lookups and no lock:
//
//	table: state → back end      index: connection to that back end → known
//
// If the index does not know the connection, the packet is new or the table is wrong. The table
// is wrong for a state that appeared while it was being built, a case that Concury
// leaves open. In both cases the pool's exact map of all states decides, under a mutex.
package balancer
