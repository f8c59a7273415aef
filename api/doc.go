// Package api is the gRPC contract of a Bricks cluster, generated from bricks.proto.
package api

const (
	// DefaultPort is where a node serves this API.
	DefaultPort = 7400

	// MaxBatch is the most writes in one BatchRequest.
	MaxBatch = 10_000

	// MaxMessageSize is the size of the largest request, in bytes.
	MaxMessageSize = 16 << 20
)
