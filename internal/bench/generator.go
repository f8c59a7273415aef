package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/lab"
	"github.com/bricks/bricks/internal/port"
)

const (
	// inFlight packets keep a forwarder busy, and fit any one driver's ring.
	inFlight = 14 * port.MaxBurst
	// breather keeps an idle generator off the rings, whose cache lines the forwarder is writing.
	breather = 5 * time.Microsecond
)

var errLost = errors.New("packets were lost")

// generator loads a forwarder from the far ends of its access and core links. For
// each packet that comes out, it sends another.
type generator struct {
	*tester
	teids   []uint32 // the uplink ones, in the tester's order
	queue   port.Queue
	devices [2]port.ID                       // by link
	judge   func(link port.ID, frame []byte) // check or checkUntouched
	spare   [2][]port.Packet                 // by link: buffers for its next burst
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
	packets    int
	took, idle time.Duration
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

// send sends a link's spare buffers, with the next subscribers' frames in them.
func (g *generator) send(link port.ID) {
	burst := g.spare[link]
	frames := g.next(link, len(burst), lab.RouterMAC)
	teids := g.teids[len(g.order)-len(g.rest)-len(burst):]
	for i, frame := range frames {
		burst[i] = burst[i].Emptied().Resized(len(frame))
		if copy(burst[i].Bytes(), frame); link == dataplane.Access {
			gtpu.SetTEID(burst[i].Bytes()[gtpuOffset:], teids[i])
		}
	}
	g.queue.Send(g.devices[link], burst)
	g.spare[link] = burst[:0]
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
	for i := range inFlight {
		link := port.ID(i / port.MaxBurst % 2)
		if g.spare[link] = append(g.spare[link], g.allocate()); len(g.spare[link]) == port.MaxBurst {
			g.send(link)
		}
	}
	for l.took < duration {
		busy := false
		for link := range port.ID(2) {
			if g.receive(link) {
				g.send(link)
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
	onlyLost := g.arrived == g.right && g.right < g.made
	if err = g.verdict(); onlyLost {
		err = fmt.Errorf("%w: %w", errLost, err)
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
		if _, err = g.run(brief, brief); err == nil {
			return nil
		}
	}
	return cmp.Or(ctx.Err(), errors.New("it does not forward: "+fmt.Sprint(err)))
}
