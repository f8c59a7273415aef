// Package api is the gRPC contract of a Bricks cluster, generated from bricks.proto.
package api

const (
	// DefaultPort is where a node serves this API.
	DefaultPort = 7400

	// MaxBatch is the most writes in one BatchRequest.
	MaxBatch = 10_000

	// MaxListings is how many ListSessions calls one certificate may have under way on a node.
	MaxListings = 8

	// MaxMessageSize is the size of the largest request, in bytes.
	MaxMessageSize = 16 << 20
)

// The states of a node in a Status.
const (
	StateServing  = "serving"
	StateFilling  = "filling"  // new, and being given its share of the sessions
	StateStarting = "starting" // catching up
	StateUnfit    = "unfit"    // running, but cut off in some way
	StateDraining = "draining"
	StateDrained  = "drained"
	StateLeaving  = "leaving"
	StateFaulty   = "faulty" // its disk has failed it
	StateAbsent   = "absent" // admitted, but never started
	StateDown     = "down"
)

// Node returns the status of the node with a name, or nil.
func (s *Status) Node(name string) *NodeStatus {
	for _, node := range s.GetNodes() {
		if node.Name == name {
			return node
		}
	}
	return nil
}

// IsUp reports whether the node answers, and can store.
func (n *NodeStatus) IsUp() bool {
	return n != nil && n.State != StateDown && n.State != StateAbsent && n.State != StateFaulty
}
