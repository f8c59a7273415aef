// Package inspectpb holds the Inspect gRPC service, with which one node's control plane asks another node for
// what the RIB (the session store) does not hold: counters, the contents of its tables, captured frames, and the
// state of its PFCP server.
//
// Packages grpcapi and sessions call the service, and package node serves it. The code is generated from inspect.proto.
package inspectpb
