// Package inet reads and writes Ethernet, IPv4, IPv6, UDP, TCP, ICMP, ARP and neighbour
// discovery, in place and without allocating. It is the forwarder's protocol library.
//
// To read a frame, call [ParseEthernet], then [IP.Parse], and then a function such as [ParseUDP]
// on [IP.Payload]. Each Parse function checks lengths once. The accessors rely on that check, and
// may panic on bytes that have not passed it. To write, the Put functions fill in a header at the
// start of a buffer that the caller has sized.
//
// [Addr], [Prefix] and [MAC] are plain numbers without pointers, so they can live in tables
// outside the Go heap. An Addr holds either family, and so most code serves both.
//
// The package also has fragmentation ([Fragmenter], [Reassembler]), address translation
// ([IP.Translate]), and the UDP [Socket] that signalling uses.
package inet
