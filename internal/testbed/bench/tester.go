package bench

import (
	"fmt"
	"math/rand/v2"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

const (
	// fullBurst is the number of frames that wait on a saturated link, and the most that a tester makes at once.
	fullBurst = 256
	// packetSize is the size of a UE's IP packet, without any tunnel's headers.
	packetSize = 64
	// gtpuOffset is where the GTP-U header starts in a frame on the access link.
	gtpuOffset = inet.EthernetSize + inet.IPv4HeaderSize + inet.UDPHeaderSize
)

var (
	// frameSizes has the size of a test frame on each link: in a GTP-U tunnel on access (N3), and bare on core (N6).
	frameSizes = [2]int{port.Access: gtpuOffset + gtpu.QFIHeaderSize + packetSize, port.Core: inet.EthernetSize + packetSize}
	// directions names the traffic that comes in on each link.
	directions = [2]string{port.Access: "uplink", port.Core: "downlink"}
)

// tester makes frames for one UE after another, and checks the frames that come out of a forwarder.
// Its user takes frames from nextBurst, passes each frame that comes out to check, and then calls verifyAndReset.
type tester struct {
	order     []testUE             // the order in which the UEs get their frames
	remaining []testUE             // the end of order that is still to come
	frames    [2][fullBurst][]byte // reused for every burst, by the link that they go in on

	// made and correct count the frames that went in, and those that came out as they should. madeSum and correctSum
	// add up those frames' UE addresses, and so differ if one packet came out twice in place of another.
	made, correct       int
	madeSum, correctSum testUE

	// remote is the IPv4 address that the UEs talk to: a server's, or that of a service, which is balanced over several
	// servers (its back ends).
	remote uint32
	// backends is nil unless remote is a service. It then has, by UE index, the back end that got the UE's first packet, or 0.
	backends []uint32
}

// newTester returns a tester for the first so many UEs. It goes through them in a random order,
// and through all of them before it repeats one, which is the worst case for a cache.
func newTester(sessions int) *tester {
	t := &tester{remote: serverAddress}
	for _, index := range rand.Perm(sessions) {
		t.order = append(t.order, ueAt(index))
	}
	for i := range fullBurst { // so that the last burst is whole
		t.order = append(t.order, t.order[i])
	}
	for link := range t.frames {
		for i := range t.frames[link] {
			t.frames[link][i] = newFrame(port.ID(link))
		}
	}
	return t
}

// newFrame returns a frame for a link, with the headers that are the same for every UE.
func newFrame(link port.ID) []byte {
	frame := make([]byte, frameSizes[link])
	inet.Ethernet{Source: routerMAC, Type: inet.EtherTypeIPv4}.Put(frame[:inet.EthernetSize])
	if link == port.Access {
		outer := frame[inet.EthernetSize:]
		gtpu.PutGPDU(inet.PutUDP(outer[inet.IPv4HeaderSize:], gtpu.Port, gtpu.Port).Payload(), 0, qfi, gtpu.Uplink)
		inet.PutIP(outer, inet.AddrFrom(ranAddress), inet.AddrFrom(gtpuAddress), inet.ProtocolUDP, 0)
	}
	inet.PutUDP(frame[len(frame)-packetSize+inet.IPv4HeaderSize:], 9000, 9000)
	return frame
}

// nextBurst returns frames for the next count UEs, to go in on a link. They are valid until the next call.
func (t *tester) nextBurst(link port.ID, count int, to inet.MAC) [][]byte {
	if len(t.remaining) < count {
		t.remaining = t.order
	}
	for i, ue := range t.remaining[:count] {
		frame := t.frames[link][i]
		to.Put(frame)
		inner := (*inet.SimpleIPv4)(frame[len(frame)-packetSize:])
		if link == port.Core {
			inner.Put(t.serverOf(ue), uint32(ue), inet.ProtocolUDP, packetSize, 0)
		} else {
			inner.Put(uint32(ue), t.remote, inet.ProtocolUDP, packetSize, 0)
			gtpu.SetTEID(frame[gtpuOffset:], ue.uplinkTEID())
		}
		t.madeSum += ue
	}
	t.remaining = t.remaining[count:]
	t.made += count
	return t.frames[link][:count]
}

// serverOf returns the address of a UE's peer on the core link: the server, or the UE's back end.
func (t *tester) serverOf(ue testUE) uint32 {
	if t.backends == nil {
		return t.remote
	}
	return t.backends[ue.index()]
}

// learnBackend notes where a UE's packet to a service went, if it is the UE's first.
func (t *tester) learnBackend(ue testUE, destination uint32) {
	if t.backends != nil && t.backends[ue.index()] == 0 && destination != t.remote {
		t.backends[ue.index()] = destination
	}
}

// check counts a frame that a gateway sent out on a link as correct, if it has the right size, addresses, checksums, TTL and tunnel.
func (t *tester) check(link port.ID, frame []byte) {
	if len(frame) != frameSizes[link] {
		return // ARP
	}
	outer, inner := (*inet.SimpleIPv4)(frame[inet.EthernetSize:]), (*inet.SimpleIPv4)(frame[len(frame)-packetSize:])
	ue := testUE(inner.Source())
	correct := inet.MACFrom(frame) == routerMAC && outer.ChecksumOK() && inner.ChecksumOK() && inner.TTL() == inet.DefaultTTL-1
	if link == port.Access {
		teid, frameQFI, _ := gtpu.ParseGPDUFast((*[gtpu.QFIHeaderSize]byte)(frame[gtpuOffset:]), len(frame)-gtpuOffset)
		ue = testUE(inner.Destination())
		correct = correct && teid == ue.downlinkTEID() && frameQFI == qfi && inner.Source() == t.remote
	} else if correct {
		t.learnBackend(ue, inner.Destination())
		correct = inner.Destination() == t.serverOf(ue)
	}
	if correct {
		t.correct++
		t.correctSum += ue
	}
}

// checkMACForwarded is like check, but for testpmd's MAC forwarding, which changes only the Ethernet addresses.
func (t *tester) checkMACForwarded(link port.ID, frame []byte) {
	if len(frame) != frameSizes[1-link] { // it keeps the size that it had on the other link
		return
	}
	outer, inner := (*inet.SimpleIPv4)(frame[inet.EthernetSize:]), (*inet.SimpleIPv4)(frame[len(frame)-packetSize:])
	if inet.MACFrom(frame) == routerMAC && outer.ChecksumOK() && inner.ChecksumOK() && inner.TTL() == inet.DefaultTTL {
		t.correct++
		t.correctSum += testUE(inner.Source() ^ inner.Destination() ^ serverAddress) // the address that is not the server's
	}
}

// verifyAndReset fails unless every frame that was made since its last call has come out correct, once.
func (t *tester) verifyAndReset() (err error) {
	if t.correct != t.made || t.correctSum != t.madeSum {
		err = fmt.Errorf("the packets that came out right are not those that went in: %d of %d", t.correct, t.made)
	}
	t.made, t.correct, t.madeSum, t.correctSum = 0, 0, 0, 0
	return err
}
