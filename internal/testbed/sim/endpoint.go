// Package sim plays the base stations and the servers around a cluster, and checks
// every packet that comes out of it.
package sim

import (
	"time"
	"unsafe"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// The devices of a testbed's wire, and of a tap.
const (
	ranSide port.ID = iota
	netSide
)

const (
	sentTTL = inet.DefaultTTL
	// arrivedTTL is what is left after the router and the gateway.
	arrivedTTL = sentTTL - 2
)

// endpoint sends and receives subscribers' packets on a wire. It belongs to one goroutine.
type endpoint struct {
	driver      port.Driver
	queue       port.Queue
	epoch       time.Time
	reassembler *inet.Reassembler
	outgoing    [2][]port.Packet
	received    [port.MaxBurst]port.Packet
	scratch     [2 * lab.MTU]byte
	ipID        uint32
	sending     time.Duration // spent in the driver's Send
	arrival     arrival       // here, as one for each frame would be allocated
	recorder    *Recorder     // of what reaches the base stations; may be nil
}

func newEndpoint(driver port.Driver) *endpoint {
	return &endpoint{
		driver:      driver,
		queue:       driver.Queue(0),
		epoch:       time.Now(),
		reassembler: inet.NewReassembler(4096, 2*lab.MTU, time.Second),
	}
}

func (e *endpoint) now() time.Duration { return time.Since(e.epoch) }

// sendUplink sends a GTP-U message from a base station. Fill writes it.
func (e *endpoint) sendUplink(ran, gateway inet.Addr, sourcePort uint16, size int, fill func(message []byte)) {
	family := ran.Family()
	packet := e.scratch[:family.HeaderSize()+inet.UDPHeaderSize+size]
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, gtpu.Port)
	fill(udp.Payload())
	udp.Seal(ran, gateway)
	e.ipID++
	inet.PutIP(packet, ran, gateway, inet.ProtocolUDP, uint16(e.ipID))
	if len(packet) <= lab.MTU {
		e.send(ranSide, family, func(b []byte) int { return copy(b, packet) })
		return
	}
	for cutter := inet.NewFragmenter(packet, lab.MTU, e.ipID); !cutter.Done(); {
		e.send(ranSide, family, cutter.Next)
	}
}

func (e *endpoint) sendDownlink(family inet.Family, packet []byte) {
	e.send(netSide, family, func(b []byte) int { return copy(b, packet) })
}

func (e *endpoint) send(side port.ID, family inet.Family, write func([]byte) int) {
	frame, _ := e.queue.Allocate() // the pool holds several bursts, and this holds two at most
	frame.Resize(write(frame.Room()))
	ethernet := inet.Ethernet{Destination: lab.RouterMAC, Source: lab.SimMAC, Type: family.EtherType()}
	ethernet.Put(frame.Prepend(inet.EthernetSize)[:inet.EthernetSize])
	if e.outgoing[side] = append(e.outgoing[side], frame); len(e.outgoing[side]) == port.MaxBurst {
		e.flush()
	}
}

func (e *endpoint) flush() {
	for side, frames := range e.outgoing {
		if len(frames) > 0 {
			begun := e.now()
			e.queue.Send(port.ID(side), frames)
			e.outgoing[side], e.sending = frames[:0], e.sending+e.now()-begun
		}
	}
}

// missed counts the frames that came faster than they were read.
func (e *endpoint) missed() uint64 { return e.driver.Missed(ranSide) + e.driver.Missed(netSide) }

// arrival is a subscriber's packet that came in, or an End Marker.
type arrival struct {
	packet []byte
	// For one that came in a tunnel.
	tunnelled bool
	outer     inet.IP
	header    gtpu.Header
	intact    bool // the tunnel's ports and checksum are right
}

// outlet is where a packet leaves the gateway: a tunnel, or if zero, the core network.
type outlet struct {
	gateway, station inet.Addr
	teid             uint32
	qfi              uint8
	direction        gtpu.Direction // of the container, which only a QFI calls for
}

func clusterAddress(family inet.Family) inet.Addr { return inet.AddrFrom(lab.GTPU[family]) }

func (a *arrival) cameBy(o outlet) bool {
	if !a.tunnelled {
		return o == outlet{}
	}
	return a.intact && a.header.HasContainer == (o.qfi != 0) &&
		o == outlet{a.outer.Source, a.outer.Destination, a.header.TEID, a.header.QFI, a.header.Direction}
}

// poll hands over what has arrived for the station mac, and returns the number of frames.
func (e *endpoint) poll(mac func(port.ID) inet.MAC, handle func(*arrival)) (frames int) {
	for _, side := range []port.ID{ranSide, netSide} {
		count := e.queue.Receive(side, e.received[:])
		var ends [port.MaxBurst]unsafe.Pointer // another core wrote them, and drivers fetch only a frame's start
		for i, frame := range e.received[:count] {
			ends[i] = unsafe.Add(frame.Start(), frame.Len()-1)
		}
		prefetch.Lines(ends[:count])
		for _, frame := range e.received[:count] {
			ethernet, size := inet.ParseEthernet(frame.Bytes())
			a := &e.arrival
			*a = arrival{packet: frame.Bytes()[size:]}
			if ethernet.Destination != mac(side) || !a.outer.Parse(a.packet) {
				continue
			}
			if a.packet = a.packet[:a.outer.Length]; side == ranSide {
				e.recorder.packet(a.packet)
			}
			if side == netSide || e.untunnel(a) {
				handle(a)
			}
		}
		e.queue.Free(e.received[:count])
		frames += count
	}
	return frames
}

func simulatorMAC(port.ID) inet.MAC { return lab.SimMAC }

func (e *endpoint) untunnel(a *arrival) bool {
	payload := a.outer.Payload(a.packet)
	if a.outer.Fragment != inet.Whole {
		payload, _ = e.reassembler.Add(a.outer.Piece(a.packet), payload, e.now())
	}
	udp := inet.ParseUDP(payload)
	if a.outer.Protocol != inet.ProtocolUDP || udp == nil || a.header.Parse(udp.Payload()) != nil ||
		a.header.Type != gtpu.GPDU && a.header.Type != gtpu.EndMarker {
		return false
	}
	a.packet, a.tunnelled, a.intact = a.header.Payload(udp.Payload()), true, udp.DestinationPort() == gtpu.Port && udp.ChecksumOK(&a.outer)
	return true
}
