package bench

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	// inFlight is the number of packets that are under way at once. They keep the
	// device under test busy, and fit into the ring of any one driver.
	inFlight = 14 * port.MaxBurst
	// maxLost is how many packets a run may lose without failing. A veth device itself queues only 256 frames.
	maxLost = inFlight / 2
	// idleSpin is how long an idle generator keeps off the rings, whose cache lines the device under test is writing.
	idleSpin = 5 * time.Microsecond
)

// generator is a closed-loop traffic generator. It loads a device under test (DUT) from the far ends of the DUT's
// access (N3) and core (N6) links, and sends one new packet for each that comes out.
type generator struct {
	tester *tester // makes the frames, and counts the correct ones
	// uplinkTEIDs has the TEID of each UE in tester.order. A real node chooses them, so they replace the tester's own.
	uplinkTEIDs []uint32
	queue       port.Queue
	devices     [2]port.ID                       // the generator's devices that face the DUT, by link
	check       func(link port.ID, frame []byte) // the tester's method for what this DUT sends
	received    [2][]port.Packet                 // by link: buffers that have arrived, which are reused once they make a burst
	arrived     int                              // the test frames that have come out in this run, correct or not
}

// newGenerator returns a generator for the first so many UEs. The caller sets its TEIDs, queue, devices and check.
func newGenerator(sessions int) *generator {
	g := &generator{tester: newTester(sessions)}
	g.uplinkTEIDs = make([]uint32, len(g.tester.order))
	for link := range g.received {
		g.received[link] = make([]port.Packet, 0, port.MaxBurst)
	}
	return g
}

// generatorResult is what one run got through the DUT.
type generatorResult struct {
	packets int           // those that came out correct within elapsed
	lost    int           // those that never came out
	elapsed time.Duration // how long the generator sent for
	idle    time.Duration // the part of elapsed in which it waited for the DUT
}

// run keeps the DUT loaded for a duration, and then waits up to drainTimeout for the last packets.
// It fails if a packet comes out wrong, or if more than maxLost are lost.
func (g *generator) run(duration, drainTimeout time.Duration) (result generatorResult, err error) {
	begun := time.Now()
	g.arrived = 0
	for i := range port.ID(inFlight / port.MaxBurst) {
		burst := g.received[0][:port.MaxBurst]
		for j := range burst {
			burst[j] = g.allocate()
		}
		g.send(i%2, burst)
	}
	for result.elapsed < duration {
		busy := false
		for link := range port.ID(2) {
			g.receive(link)
			if len(g.received[link]) == port.MaxBurst {
				// The two ends of a link slow each other down, so a fixed choice of link would favour one DUT's timing.
				g.send(rand.N(port.ID(2)), g.received[link])
				g.received[link] = g.received[link][:0]
				busy = true
			}
		}
		result.elapsed = time.Since(begun)
		if !busy {
			for until := result.elapsed + idleSpin; result.elapsed < until; {
				result.elapsed = time.Since(begun)
			}
			result.idle += idleSpin
		}
	}
	result.packets = g.tester.correct

	g.drain(begun.Add(result.elapsed + drainTimeout))
	result.lost = g.tester.made - g.arrived
	onlyLost := g.arrived == g.tester.correct && result.lost > 0
	err = g.tester.verifyAndReset()
	if onlyLost && result.lost <= maxLost {
		return result, nil
	}
	return result, err
}

// send fills the buffers with the next UEs' frames, and sends them into a link.
func (g *generator) send(link port.ID, burst []port.Packet) {
	frames := g.tester.nextBurst(link, len(burst), lab.RouterMAC)
	teids := g.uplinkTEIDs[len(g.tester.order)-len(g.tester.remaining)-len(burst):]
	for i, frame := range frames {
		burst[i] = burst[i].Emptied().Resized(len(frame))
		copy(burst[i].Bytes(), frame)
		if link == port.Access {
			gtpu.SetTEID(burst[i].Bytes()[gtpuOffset:], teids[i])
		}
	}
	g.queue.Send(g.devices[link], burst)
}

// receive checks what has come out on a link, and adds the buffers to g.received, up to a whole burst.
func (g *generator) receive(link port.ID) {
	room := g.received[link][len(g.received[link]):port.MaxBurst]
	packets := room[:g.queue.Receive(g.devices[link], room)]
	for _, packet := range packets {
		if packet.Len() == frameSizes[port.Access] || packet.Len() == frameSizes[port.Core] { // any other is neighbour discovery
			g.arrived++
			g.check(link, packet.Bytes())
		}
	}
	g.received[link] = g.received[link][:len(g.received[link])+len(packets)]
}

// drain receives and frees packets until all that were sent have arrived, or the deadline has passed.
func (g *generator) drain(deadline time.Time) {
	for {
		for link := range port.ID(2) {
			g.receive(link)
			g.queue.Free(g.received[link])
			g.received[link] = g.received[link][:0]
		}
		if g.arrived >= g.tester.made || !time.Now().Before(deadline) {
			return
		}
	}
}

// allocate returns an empty packet buffer from the generator's driver.
func (g *generator) allocate() port.Packet {
	packet, _ := g.queue.Allocate() // every driver has several bursts to spare
	return packet
}

// warmUp returns once the DUT forwards every packet, which a DUT does not do right after a start or a pause. Before
// each attempt, a gratuitous ARP tells the DUT the MAC address of the router, whose IP address ends in .1 on each of
// the lab's links.
func (g *generator) warmUp(ctx context.Context) (err error) {
	const attempt, timeout = 50 * time.Millisecond, 30 * time.Second
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline) && ctx.Err() == nil; {
		for link, device := range g.devices {
			packet := g.allocate()
			packet.Resize(copy(packet.Room(), arpFrame(addressOn(port.ID(link), 1), routerMAC)))
			g.queue.Send(device, []port.Packet{packet})
		}
		var result generatorResult
		result, err = g.run(attempt, attempt)
		if err == nil && result.lost == 0 {
			return nil
		}
	}
	return cmp.Or(ctx.Err(), errors.Join(errors.New("it does not pass every packet"), err))
}
