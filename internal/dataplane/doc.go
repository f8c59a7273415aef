// Package dataplane is a node's forwarder: the part of the UPF that handles packets.
//
// A [Forwarder] has three links: access (N3, S1-U), core (N6, SGi), and the interconnect to the cluster's other nodes.
// It runs one [Worker] for each of the driver's queues. The forwarder knows the control plane only by the messages of
// package link (messages.go), which has nothing to do with the network links. Without the control plane, it goes on
// with what it was last told.
//
// # The pipeline
//
// A worker takes a burst of frames from one link, and runs it to completion. Each stage handles the whole burst before
// the next stage begins, so that the cache misses of many packets overlap:
//
//	receive → parse → hash → GPT ─┬─ another node's session → interconnect
//	                              └─ this node's → FIB → police, count → encapsulate or decapsulate → send
//
// Take a downlink packet that a router has sent to node A, while its session is on node B.
//
//  1. On A, [Worker.Poll] receives the frame from the core link (worker.go).
//  2. Parsing checks the headers, and adds the packet to the burst (burst.go) with its key, which is the UE's address.
//     An uplink packet's key is its TEID.
//  3. The key is hashed once, for both tables. The GPT (global partition table) maps the hash to a slot, which is a
//     group of sessions that fail over together. A's view of the cluster names the slot's handler, the node that
//     forwards its packets, which is B (pipeline.go).
//  4. A sends the packet to B over the interconnect (interconnect.go).
//  5. B parses the packet again, but skips the GPT. That keeps packets from looping while two nodes' GPTs differ.
//  6. B's FIB maps the hash to the session's entry, which has the base station's address, the TEID and the bit rate.
//  7. The session's meter polices and counts the packet (policing.go).
//  8. B adds the GTP-U, UDP, IP and Ethernet headers in place, and puts the frame in the access link's transmit buffer
//     (txbuffer.go). The buffer goes to the driver when it is full, or at the end of the poll.
//
// # Fast path and slow path
//
// Parsing and forwarding each exist twice. The slow path (slowpath_parse.go, slowpath_forward.go) handles every packet,
// and defines what is right, so read it first. The fast path (fastpath.go) handles only simple IPv4 packets, and
// leaves any other untouched for the slow path. A fuzz test checks that the two paths give the same output.
//
// An ordinary packet causes no allocation, lock or log line on either path. Every drop has a reason and a counter.
//
// Some packets leave the pipeline for more work:
//
//   - classify.go matches a packet against its session's PDRs, if the FIB entry cannot decide.
//   - buffering.go keeps the packets of idle UEs.
//   - miss.go handles a key that is not in the FIB: a framed route, or an unknown session.
//   - services.go translates between a service's address and its back ends.
//   - fragments.go reassembles fragmented GTP-U packets.
//   - signalling.go, icmp.go and arp_nd.go answer GTP-U signalling, pings, ARP and Neighbor Discovery.
//
// # The first worker
//
// Worker 0 also does the node's periodic work between bursts. It sends the heartbeats and renews the view of which
// nodes take traffic (liveness.go), carries out the control plane's orders (orders.go), and times out buffered packets
// and neighbors.
//
// # Subpackages
//
//	link      the messages between the control plane and the forwarder
//	tables    the GPT, the FIB, and each session's meters, program and buffer
//	neighbor  the MAC addresses of next hops
//	balancer  the back ends and connections of services
//	capture   copies of one UE's frames
//	port      packet I/O, and its drivers
package dataplane
