// Package pfcppb holds the generated code of Relay, the gRPC service by which the PFCP servers of a cluster's nodes
// use each other's PFCP socket and forwarder. Package pfcp has both its clients and its server.
package pfcppb
