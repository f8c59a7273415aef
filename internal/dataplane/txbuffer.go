package dataplane

import (
	"github.com/bricks/bricks/internal/base/word"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// exit collects a worker's frames for one link. It also has what plain IPv4 needs
// of that link laid flat, so that a packet follows no pointer to it.
type exit struct {
	link *netif

	mtu, headerSize int
	network, mask   uint32
	gateway         inet.MAC // as of this burst; 0 if unresolved
	source, tag     uint64   // of the Ethernet header: bytes 6 to 13, and with a VLAN 10 to 17

	count    uint
	frames   [port.MaxBurst]port.Packet
	nextHops nextHopCache
}

func (e *exit) open(l *netif) {
	header := make([]byte, l.headerSize)
	inet.Ethernet{Source: l.mac, VLAN: l.config.VLAN, Type: inet.EtherTypeIPv4}.Put(header)
	if e.link, e.headerSize, e.source = l, l.headerSize, word.Load(header[6:]); l.config.VLAN != 0 {
		e.tag = word.Load(header[10:])
	}
	if e.network, e.mask = l.network[inet.V4].IPv4(); l.address[inet.V4].IsZero() {
		e.network, e.mask = 1, 0 // nothing is on the link
	}
}

// refresh starts a burst. A closed exit fits no packet, so all take the general way.
func (e *exit) refresh(closed bool) {
	if e.mtu = e.link.config.MTU; closed {
		e.mtu = 0
	}
	if gateway := e.link.gateway[inet.V4]; gateway != nil {
		e.gateway = inet.MAC(gateway.mac.Load())
	}
}

func (e *exit) isOnLink(a uint32) bool { return a&e.mask == e.network }

// address writes the Ethernet header of a frame of IPv4.
func (e *exit) address(frame port.Packet, to inet.MAC) port.Packet {
	header := (*[inet.EthernetSize + inet.VLANTagSize]byte)(frame.Bytes())
	word.Store(header[:], uint64(to)<<16)
	word.Store(header[6:], e.source)
	if e.tag != 0 {
		word.Store(header[10:], e.tag)
	}
	return frame
}

// add reports whether the frames must be flushed now.
func (e *exit) add(frame port.Packet) (full bool) {
	e.frames[e.count%port.MaxBurst] = frame
	e.count++
	return e.count == port.MaxBurst
}
