package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

var be = binary.BigEndian

const (
	backlog    = 256 // the frames that wait on a saturated link
	packetSize = 64  // the subscriber's IP packet
	gtpuOffset = inet.EthernetSize + inet.IPv4HeaderSize + inet.UDPHeaderSize
)

// By link.
var (
	frameSizes = [2]int{port.Access: gtpuOffset + gtpu.QFIHeaderSize + packetSize, port.Core: inet.EthernetSize + packetSize}
	directions = [2]string{port.Access: "uplink", port.Core: "downlink"}
)

// tester makes frames for one subscriber after another, and checks what becomes of them.
type tester struct {
	order, rest []subscriber
	bursts      [2][backlog][]byte // by the link that they come in on

	// The subscribers' sums show a packet that came twice in place of another.
	made, right       int
	madeSum, rightSum subscriber

	// far is whom the subscribers talk to. If that is a service, backends has where each one's first packet went.
	far      uint32
	backends []uint32
}

// newTester goes through the sessions in a random order, and through all of them
// before it repeats one, which is the worst that can happen to a cache.
func newTester(sessions int) *tester {
	t := &tester{far: server}
	for _, index := range rand.Perm(sessions) {
		t.order = append(t.order, subscriberOf(index))
	}
	for i := range backlog { // so that the last burst is whole
		t.order = append(t.order, t.order[i])
	}
	for link, size := range frameSizes {
		for i := range t.bursts[link] {
			frame := make([]byte, size)
			inet.Ethernet{Source: routerMAC, Type: inet.EtherTypeIPv4}.Put(frame[:inet.EthernetSize])
			if outer := frame[inet.EthernetSize:]; port.ID(link) == port.Access {
				gtpu.PutGPDU(inet.PutUDP(outer[inet.IPv4HeaderSize:], gtpu.Port, gtpu.Port).Payload(), 0, qfi, gtpu.Uplink)
				inet.PutIP(outer, inet.AddrFrom(ranAddress), inet.AddrFrom(gatewayAddress), inet.ProtocolUDP, 0)
			}
			inet.PutUDP(frame[size-packetSize+inet.IPv4HeaderSize:], 9000, 9000)
			t.bursts[link][i] = frame
		}
	}
	return t
}

// next returns a burst of frames, which hold until the next call.
func (t *tester) next(link port.ID, count int, to inet.MAC) [][]byte {
	if len(t.rest) < count {
		t.rest = t.order
	}
	for i, s := range t.rest[:count] {
		frame := t.bursts[link][i]
		to.Put(frame)
		if inner := (*inet.PlainIPv4)(frame[len(frame)-packetSize:]); link == port.Core {
			inner.Put(t.serverOf(s), uint32(s), inet.ProtocolUDP, packetSize, 0)
		} else {
			inner.Put(uint32(s), t.far, inet.ProtocolUDP, packetSize, 0)
			gtpu.SetTEID(frame[gtpuOffset:], s.uplinkTEID())
		}
		t.madeSum += s
	}
	t.rest, t.made = t.rest[count:], t.made+count
	return t.bursts[link][:count]
}

func (t *tester) serverOf(s subscriber) uint32 {
	if t.backends == nil {
		return t.far
	}
	return t.backends[s.index()]
}

// reached reports whether a subscriber's packet went to its server. With a service, its first packet settles which that is.
func (t *tester) reached(s subscriber, destination uint32) bool {
	if t.backends != nil && t.backends[s.index()] == 0 && destination != t.far {
		t.backends[s.index()] = destination
	}
	return destination == t.serverOf(s)
}

// check counts a frame that has the right size, addresses, checksums, hop limit and tunnel.
func (t *tester) check(link port.ID, frame []byte) {
	if len(frame) != frameSizes[link] {
		return // ARP
	}
	outer, inner := (*inet.PlainIPv4)(frame[inet.EthernetSize:]), (*inet.PlainIPv4)(frame[len(frame)-packetSize:])
	s := subscriber(inner.Source())
	right := inet.MACFrom(frame) == routerMAC && outer.SumsUp() && inner.SumsUp() && inner.TTL() == inet.DefaultTTL-1
	if link == port.Access {
		teid, flow, _ := gtpu.PlainGPDU((*[gtpu.QFIHeaderSize]byte)(frame[gtpuOffset:]), len(frame)-gtpuOffset)
		s = subscriber(inner.Destination())
		right = right && teid == s.downlinkTEID() && flow == qfi && inner.Source() == t.far
	} else {
		right = right && t.reached(s, inner.Destination())
	}
	if right {
		t.right, t.rightSum = t.right+1, t.rightSum+s
	}
}

// verdict says whether every frame since the last one came out right.
func (t *tester) verdict() (err error) {
	if t.right != t.made || t.rightSum != t.madeSum {
		err = fmt.Errorf("the packets that came out right are not those that went in: %d of %d", t.right, t.made)
	}
	t.made, t.right, t.madeSum, t.rightSum = 0, 0, 0, 0
	return err
}
