// Package pfcp lets SMFs control the cluster as one UPF, by PFCP (3GPP TS 29.244) on N4, Sxa and Sxb.
//
// Every node runs a [Server]. One node at a time, the address holder, has the cluster's PFCP address. A server keeps
// nothing that must survive a failure of its node. The associations are stored in the meta group, the raft group
// that spans all nodes. The sessions are stored in the RIB, the cluster's replicated session store. Each write to the
// RIB carries a receipt: the encoded response, which is kept for a while under a hash of the request. So any node can
// take the address over and answer a retransmission, and even two address holders at once do no harm.
//
// A request from an SMF takes these steps:
//
//  1. receive.go checks the sender and the header. incoming.go detects retransmissions, and keeps the requests
//     for one session in order.
//  2. request.go has decode.go split the message into IEs, and runs the request's procedure: association.go,
//     establish.go, modify.go or delete.go.
//  3. edit.go applies the request's IEs to a copy of the session, with pdr.go, far.go, qer.go and urr.go.
//  4. allocate.go and pools.go choose the TEIDs and UE addresses that the SMF left to the UPF.
//  5. commit.go stores the session with its response. placement.go picks the session's slot, the group of
//     sessions that fail over together, and so the node that forwards its packets.
//
// Any step may fail with a rejection (rejection.go), which becomes the Cause of the response.
//
// The cluster also sends requests: Session Reports (report.go), Node Reports (paths.go), and heartbeats and association
// requests (peers.go). These requests must leave from the PFCP address, so a node passes its reports to the address
// holder (outgoing.go, relay.go).
package pfcp
