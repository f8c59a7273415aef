package bench

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	// inFlight packets keep a forwarder busy, and fit any one driver's ring.
	inFlight = 14 * port.MaxBurst
	// maxLost is how many of them a turn may lose. A veth itself queues only 256 frames.
	maxLost = inFlight / 2
	// breather keeps an idle generator off the rings, whose cache lines the forwarder is writing.
	breather = 5 * time.Microsecond
)

// generator loads a forwarder from the far ends of its access and core links. For
// each packet that comes out, it sends another.
type generator struct {
	*tester
	teids   []uint32 // the uplink ones, in the tester's order
	queue   port.Queue
	devices [2]port.ID                       // by link
	judge   func(link port.ID, frame []byte) // check or checkUntouched
	spare   [2][]port.Packet                 // by link: what has arrived of the next burst
	arrived int
}

func newGenerator(sessions int) *generator {
	g := &generator{tester: newTester(sessions)}
	g.teids = make([]uint32, len(g.order))
	for link := range g.spare {
		g.spare[link] = make([]port.Packet, 0, port.MaxBurst)
	}
	return g
}

// load is what a generator got through a forwarder.
type load struct {
	packets, lost int
	took, idle    time.Duration
}

// checkUntouched is check for a forwarder that only changes Ethernet addresses.
func (t *tester) checkUntouched(link port.ID, frame []byte) {
	if len(frame) != frameSizes[1-link] {
		return
	}
	outer, inner := (*inet.PlainIPv4)(frame[inet.EthernetSize:]), (*inet.PlainIPv4)(frame[len(frame)-packetSize:])
	if inet.MACFrom(frame) == routerMAC && outer.SumsUp() && inner.SumsUp() && inner.TTL() == inet.DefaultTTL {
		t.right, t.rightSum = t.right+1, t.rightSum+subscriber(inner.Source()^inner.Destination()^server)
	}
}

// send sends buffers, with the next subscribers' frames in them.
func (g *generator) send(link port.ID, burst []port.Packet) {
	frames := g.next(link, len(burst), lab.RouterMAC)
	teids := g.teids[len(g.order)-len(g.rest)-len(burst):]
	for i, frame := range frames {
		burst[i] = burst[i].Emptied().Resized(len(frame))
		if copy(burst[i].Bytes(), frame); link == port.Access {
			gtpu.SetTEID(burst[i].Bytes()[gtpuOffset:], teids[i])
		}
	}
	g.queue.Send(g.devices[link], burst)
}

// receive judges what has come out on a link, and reports whether that makes a whole burst.
func (g *generator) receive(link port.ID) (whole bool) {
	room := g.spare[link][len(g.spare[link]):port.MaxBurst]
	arrived := room[:g.queue.Receive(g.devices[link], room)]
	for _, packet := range arrived {
		if packet.Len() == frameSizes[0] || packet.Len() == frameSizes[1] { // or else it asks for a neighbour
			g.arrived++
			g.judge(link, packet.Bytes())
		}
	}
	g.spare[link] = g.spare[link][:len(g.spare[link])+len(arrived)]
	return len(arrived) == len(room)
}

func (g *generator) allocate() port.Packet {
	packet, _ := g.queue.Allocate() // every driver has several bursts to spare
	return packet
}

// run sends for a while, and then waits with some patience for the last packets.
func (g *generator) run(duration, patience time.Duration) (l load, err error) {
	begun := time.Now()
	g.arrived = 0
	for link := range port.ID(inFlight / port.MaxBurst) {
		burst := g.spare[0][:port.MaxBurst]
		for i := range burst {
			burst[i] = g.allocate()
		}
		g.send(link%2, burst)
	}
	for l.took < duration {
		busy := false
		for link := range port.ID(2) {
			if g.receive(link) {
				// A link's two ends slow each other down, so a fixed choice would favour one forwarder's rhythm.
				g.send(rand.N(port.ID(2)), g.spare[link])
				g.spare[link] = g.spare[link][:0]
				busy = true
			}
		}
		l.took = time.Since(begun)
		if from := l.took; !busy {
			for l.took < from+breather {
				l.took = time.Since(begun)
			}
			l.idle += breather
		}
	}
	l.packets = g.right
	for more := true; more; more = g.arrived < g.made && time.Since(begun) < l.took+patience {
		for link := range port.ID(2) {
			g.receive(link)
			g.queue.Free(g.spare[link])
			g.spare[link] = g.spare[link][:0]
		}
	}
	l.lost = g.made - g.arrived
	onlyLost := g.arrived == g.right && l.lost > 0
	if err = g.verdict(); onlyLost && l.lost <= maxLost {
		return l, nil
	}
	return l, err
}

// warmUp returns once the forwarder passes everything, which it does not right after a start or a pause.
func (g *generator) warmUp(ctx context.Context) (err error) {
	const brief, timeout = 50 * time.Millisecond, 30 * time.Second
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline) && ctx.Err() == nil; {
		for link, device := range g.devices {
			packet := g.allocate()
			packet.Resize(copy(packet.Room(), announcement(addressOn(port.ID(link), 1), routerMAC)))
			g.queue.Send(device, []port.Packet{packet})
		}
		var l load
		if l, err = g.run(brief, brief); err == nil && l.lost == 0 {
			return nil
		}
	}
	return cmp.Or(ctx.Err(), errors.Join(errors.New("it does not pass every packet"), err))
}
