package pfcp

// outcome is what became of a received PFCP message. The server counts each outcome for the node's metrics.
type outcome uint8

const (
	outcomeAccepted       outcome = iota
	outcomeRejected               // a request that was answered with a rejection cause
	outcomeUndecided              // a request that got no response, because it may or may not take effect
	outcomeRetransmission         // a copy of a request that is in progress, or whose rejection is cached
	outcomeResponse               // a response to one of the cluster's own requests
	outcomeUnknownPeer            // a message from an address that is not in pfcp.peers
	outcomeMalformed              // a message with a bad header, or a heartbeat or response with bad IEs
	outcomeUnexpected             // a response that no request waits for, or a message of an unknown type
	outcomePanic                  // a request that met a bug, and also counts as rejected
	outcomeCount
)

// outcomeNames holds each outcome's label in the metrics.
var outcomeNames = [outcomeCount]string{
	outcomeAccepted:       "accepted",
	outcomeRejected:       "rejected",
	outcomeUndecided:      "undecided",
	outcomeRetransmission: "repeated",
	outcomeResponse:       "response",
	outcomeUnknownPeer:    "stranger",
	outcomeMalformed:      "malformed",
	outcomeUnexpected:     "unexpected",
	outcomePanic:          "internal_error",
}

// count records the outcome of one received message.
func (s *Server) count(o outcome) { s.counters[o].Add(1) }

// Counters returns how many PFCP messages this node has received, by the name of their outcome.
func (s *Server) Counters() map[string]uint64 {
	counts := map[string]uint64{}
	for o, name := range outcomeNames {
		counts[name] = s.counters[o].Load()
	}
	return counts
}
