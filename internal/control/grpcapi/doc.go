// Package grpcapi implements the gRPC API of api/bricks.proto on top of the RIB, the replicated store of sessions.
// Every node runs one [Controller] and accepts every call. The controllers share no state but the RIB.
//
//	write.go       adding, updating and deleting sessions, in batches that are safe to repeat
//	prepare.go     checking one write, and choosing the session's ID, TEID and slot
//	read.go        getting and listing sessions
//	subscriber.go  finding the session that a trace or a capture is about
//	trace.go       explaining the path of a subscriber's packets
//	capture.go     streaming a subscriber's frames from all nodes
//	status.go      the cluster's state, and whether it is healthy
//	members.go     adding, draining, removing and replacing nodes
//	cluster.go     changing settings, ending PFCP associations, and verifying the tables
//	service.go     load-balanced service addresses
//
// For what the RIB does not hold, such as counters and the contents of a forwarding table, a controller
// asks the other nodes through the Inspect service (package inspectpb). What the API shares with the PFCP
// server is in package sessions.
//
// The code of an error tells a client whether to repeat its call. After UNAVAILABLE the outcome is unknown.
// Any other error that a controller returns means that the attempt changed nothing.
package grpcapi
