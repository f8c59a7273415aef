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

// The two network devices of an endpoint: on the access network (N3, S1-U), where the simulator plays the base
// stations, and on the core network (N6, SGi), where it plays the servers.
const (
	accessSide port.ID = iota
	coreSide
)

const (
	sentTTL = inet.DefaultTTL
	// arrivedTTL is what remains after the hops of the lab's router and the gateway.
	arrivedTTL = sentTTL - 2
)

// endpoint sends and receives subscribers' packets on an access and a core device. It belongs to one goroutine.
type endpoint struct {
	driver      port.Driver
	queue       port.Queue
	epoch       time.Time // the zero of the endpoint's clock
	reassembler *inet.Reassembler
	outgoing    [2][]port.Packet // frames that wait for flush, by device
	received    [port.MaxBurst]port.Packet
	scratch     [2 * lab.MTU]byte
	ipID        uint32        // the IP identification of the last outer header
	sending     time.Duration // the time spent in the driver's Send
	arrival     arrival       // reused for every frame, to save an allocation
	recorder    *Recorder     // records what reaches the base stations; may be nil
}

func newEndpoint(driver port.Driver) *endpoint {
	const datagramsInReassembly = 4096
	return &endpoint{
		driver:      driver,
		queue:       driver.Queue(0),
		epoch:       time.Now(),
		reassembler: inet.NewReassembler(datagramsInReassembly, 2*lab.MTU, time.Second),
	}
}

// now returns the time since the endpoint was made.
func (e *endpoint) now() time.Duration { return time.Since(e.epoch) }

// sendUplink queues a GTP-U message of size bytes from a base station, in fragments if need be.
// It calls fill to write the message.
func (e *endpoint) sendUplink(ran, gateway inet.Addr, sourcePort uint16, size int, fill func(message []byte)) {
	family := ran.Family()
	packet := e.scratch[:family.HeaderSize()+inet.UDPHeaderSize+size]
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, gtpu.Port)
	fill(udp.Payload())
	udp.SetChecksum(ran, gateway)
	e.ipID++
	inet.PutIP(packet, ran, gateway, inet.ProtocolUDP, uint16(e.ipID))
	if len(packet) <= lab.MTU {
		e.send(accessSide, family, func(b []byte) int { return copy(b, packet) })
		return
	}
	for fragmenter := inet.NewFragmenter(packet, lab.MTU, e.ipID); !fragmenter.Done(); {
		e.send(accessSide, family, fragmenter.Next)
	}
}

// sendDownlink queues an IP packet from a server.
func (e *endpoint) sendDownlink(family inet.Family, packet []byte) {
	e.send(coreSide, family, func(b []byte) int { return copy(b, packet) })
}

// send queues a frame, and flushes when a burst is full. It calls write to put the IP packet in
// a buffer and return its size.
func (e *endpoint) send(side port.ID, family inet.Family, write func([]byte) int) {
	frame, _ := e.queue.Allocate() // cannot fail: the pool has buffers for several bursts, and at most two are in use
	frame.Resize(write(frame.Room()))
	ethernet := inet.Ethernet{Destination: lab.RouterMAC, Source: lab.SimMAC, Type: family.EtherType()}
	ethernet.Put(frame.Prepend(inet.EthernetSize)[:inet.EthernetSize])
	e.outgoing[side] = append(e.outgoing[side], frame)
	if len(e.outgoing[side]) == port.MaxBurst {
		e.flush()
	}
}

// flush sends the queued frames.
func (e *endpoint) flush() {
	for side, frames := range e.outgoing {
		if len(frames) > 0 {
			begun := e.now()
			e.queue.Send(port.ID(side), frames)
			e.outgoing[side] = frames[:0]
			e.sending += e.now() - begun
		}
	}
}

// missed returns how many frames were dropped because they came faster than they were read.
func (e *endpoint) missed() uint64 { return e.driver.Missed(accessSide) + e.driver.Missed(coreSide) }

// arrival is a subscriber's packet that the simulator received, or an End Marker.
type arrival struct {
	packet []byte // the inner packet, if it came in a tunnel
	// These fields describe the tunnel, if there was one.
	tunnelled bool
	outer     inet.IP
	header    gtpu.Header
	intact    bool // the UDP destination port and checksum are right
}

// egress describes how a packet is expected to leave the gateway: in a GTP-U tunnel with these fields or, for the zero
// value, untunnelled to the core network.
type egress struct {
	gateway, destination inet.Addr // the tunnel's source and destination
	teid                 uint32
	qfi                  uint8
	// direction is the PDU type, uplink or downlink, in the GTP-U header's PDU Session Container. A packet has that
	// extension header only if qfi is not 0.
	direction gtpu.Direction // in the PDU Session Container, which is present only with a QFI
}

// clusterAddress returns the cluster's GTP-U address of a family.
func clusterAddress(family inet.Family) inet.Addr { return inet.AddrFrom(lab.GTPU[family]) }

// cameFrom reports whether the packet left the gateway by an egress.
func (a *arrival) cameFrom(want egress) bool {
	if !a.tunnelled {
		return want == egress{}
	}
	return a.intact && a.header.HasContainer == (want.qfi != 0) &&
		want == egress{
			gateway:     a.outer.Source,
			destination: a.outer.Destination,
			teid:        a.header.TEID,
			qfi:         a.header.QFI,
			direction:   a.header.Direction,
		}
}

// poll receives a burst from each device, and returns the number of frames. It calls handle for each
// subscriber's packet or End Marker that is addressed to the device's mac. The arrival lasts only for the call.
func (e *endpoint) poll(mac func(port.ID) inet.MAC, handle func(*arrival)) (frames int) {
	for _, side := range []port.ID{accessSide, coreSide} {
		count := e.queue.Receive(side, e.received[:])
		var ends [port.MaxBurst]unsafe.Pointer // another core wrote the frames, and drivers prefetch only their starts
		for i, frame := range e.received[:count] {
			ends[i] = unsafe.Add(frame.Start(), frame.Len()-1)
		}
		prefetch.Lines(ends[:count])
		for _, frame := range e.received[:count] {
			ethernet, size := inet.ParseEthernet(frame.Bytes())
			a := &e.arrival
			*a = arrival{packet: frame.Bytes()[size:]}
			if ethernet.Destination != mac(side) {
				continue
			}
			if isIP := a.outer.Parse(a.packet); !isIP {
				continue
			}
			a.packet = a.packet[:a.outer.Length]
			if side == accessSide {
				e.recorder.recordPacket(a.packet)
				if ok := e.decapsulate(a); !ok {
					continue
				}
			}
			handle(a)
		}
		e.queue.Free(e.received[:count])
		frames += count
	}
	return frames
}

// simulatorMAC returns the simulator's Ethernet address, which is the same on both devices.
func simulatorMAC(port.ID) inet.MAC { return lab.SimMAC }

// decapsulate replaces a.packet with the packet in its GTP-U tunnel, after reassembly if need be.
// It reports false unless that yields a complete G-PDU or End Marker.
func (e *endpoint) decapsulate(a *arrival) bool {
	payload := a.outer.Payload(a.packet)
	if a.outer.Fragment != inet.Whole {
		payload, _ = e.reassembler.Add(a.outer.Piece(a.packet), payload, e.now())
	}
	udp := inet.ParseUDP(payload)
	if a.outer.Protocol != inet.ProtocolUDP || udp == nil {
		return false
	}
	if err := a.header.Parse(udp.Payload()); err != nil {
		return false
	}
	if a.header.Type != gtpu.GPDU && a.header.Type != gtpu.EndMarker {
		return false
	}
	a.packet = a.header.Payload(udp.Payload())
	a.tunnelled = true
	a.intact = udp.DestinationPort() == gtpu.Port && udp.ChecksumOK(&a.outer)
	return true
}
