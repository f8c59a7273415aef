// Package service is the control plane of services. A service is an address whose connections the forwarders
// balance over several servers, its back ends.
//
// [Stored] is the list of services, which is kept in the cluster's description (Meta). The API edits it through
// [Change], which gives each changed service a new revision. Every node hands the list to its forwarder.
//
// Each node also runs a [Keeper], which does what the forwarder cannot do alone. Below, the first serving node is the
// one with the lowest index among the nodes that take traffic.
//
//	tables.go       Each revision of a service needs a lookup table that is the same on all nodes.
//	                The first serving node builds it, and the others fetch it from there.
//	connections.go  Forwarders announce new connections to each other. A node that has just started,
//	                or has lost announcements, copies the connections from another node.
//	health.go       The first serving node probes the back ends, and stores their health.
//
// Keepers call each other through the gRPC service Share, in service.proto.
package service
