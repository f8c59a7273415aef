// Package sim simulates the base stations, servers and SMFs around a gateway, and checks every
// packet that comes out of it. It runs against a [lab.Testbed], whose "wire" is a pair of raw
// devices: one on the access network (N3, S1-U) and one on the core network (N6, SGi).
//
// A [Load] is a population of subscribers, whose sessions it creates through the cluster's API
// or, as an [SMF], over PFCP. [Load.Start] runs [Traffic] for them, [Load.Sweep] tries every
// session once, and [Load.Search] finds the highest rate without loss. [Fill] measures session
// establishment alone.
//
// A Load's packets are probes: the payload determines every other byte of the packet, so the
// receiver rebuilds the packet and compares. A subscriber is known by its index in the Load. Its
// addresses follow from the index. Its downlink TEID follows from the index and the generation,
// which counts how often churn has replaced the subscriber's session.
//
// A [Capture] is a pcap file from another network. [Capture.Replay] sends its user packets
// through API sessions. [Capture.ReplayPFCP] sends its PFCP requests as well, and predicts each packet's
// outcome with a reference model of the rules. "Recorded" means as in the capture. Both
// replays first map the recorded addresses and TEIDs onto the lab's.
package sim
