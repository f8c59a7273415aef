// Package session models a UE's session, and compiles it into what the forwarder reads. It does no I/O and reads no clock.
//
// A [Session] is a set of PDRs, FARs, QERs and URRs, as in TS 29.244, 5.2. An SMF makes a PFCP session, which may have
// any rules. The gRPC API makes an API session, whose rules always have one shape and follow from an [APISession].
// [Session.Marshal] and [Decoder] convert both kinds to and from the bytes that the RIB, the cluster's durable store of
// sessions, keeps.
//
// A packet finds its session in the FIB, a node's lookup table, by a key: its TEID, or the UE's address (see key.go). A
// [Compiler] turns a session into:
//
//   - an [Entry] for each key. It fits one cache line of the FIB, and decides the usual packet by itself.
//   - a [Program], which has a [Rule] for each PDR, in order of precedence. It decides every other packet: those that
//     meet SDF filters, quotas, buffering or tunnel-to-tunnel forwarding. An API session needs no program.
//
// The main invariant is that a packet is forwarded, policed and counted alike, whether its entry or the program decides it.
//
// Usage is measured in these terms:
//
//   - An account is a set of packet and byte counters that only grow. Each URR has an account, and [Totals] holds them all.
//   - A meter is the forwarder's token bucket and counters for one direction of a session. An entry has no other
//     bucket or counter, so the compiler chooses which QER and which accounts each meter stands for.
//   - A review ([Session.Review]) checks the URRs' triggers and makes the usage reports that are due. An [Alarm] says when
//     the next review is needed.
//
// The package also defines [AssociationTable], the stored form of the cluster's PFCP associations.
package session
