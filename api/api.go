// Package api is the gRPC contract of a Bricks cluster. Most of it is generated from
// bricks.proto, whose comments are the API's reference.
//
// There are three services. [SessionsClient] manages subscribers' sessions, [ClusterClient] shows and
// changes the cluster itself, and [ServicesClient] manages load-balanced addresses. Connect to
// any node, by default on [DefaultPort]: every node accepts every call.
//
// The hand-written files add the API's limits, the values of its string fields, and a few helpers.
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

// The values of NodeStatus.State.
const (
	StateServing  = "serving"  // takes traffic
	StateFilling  = "filling"  // new, and being given its share of the sessions
	StateStarting = "starting" // catching up with the cluster's state
	StateUnfit    = "unfit"    // running, but cut off in some way; NodeStatus.Detail says how
	StateDraining = "draining" // its work is being moved to other nodes
	StateDrained  = "drained"  // still a member, but has no work
	StateLeaving  = "leaving"  // being removed from the cluster
	StateFaulty   = "faulty"   // its disk has failed
	StateAbsent   = "absent"   // admitted, but never started
	StateDown     = "down"     // does not answer
)

// Node returns the status of the named node, or nil if there is no such node.
func (s *Status) Node(name string) *NodeStatus {
	for _, node := range s.GetNodes() {
		if node.Name == name {
			return node
		}
	}
	return nil
}

// IsUp reports whether the node answers and its disk works. It is false for a nil NodeStatus.
func (n *NodeStatus) IsUp() bool {
	return n != nil && n.State != StateDown && n.State != StateAbsent && n.State != StateFaulty
}
