package bench

import (
	"fmt"
	"time"

	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// warmUpTimeout is how long a forwarder in this process may take to start forwarding.
const warmUpTimeout = 10 * time.Second

// memCluster is the fixture that times forwarding in memory. It has one worker (forwarding loop) of each node of a
// cluster, and the workers take turns on the caller's thread. It feeds them test frames, carries frames over the
// interconnect between the nodes, and checks what comes out.
type memCluster struct {
	tester  *tester
	workers []*memWorker // by node
	epoch   time.Time    // time.Since(epoch) reads only the monotonic clock, so it is cheaper than time.Now
	trial   trialResult  // of the trial that is running
}

// trialResult is what one run of packets through a memCluster took.
type trialResult struct {
	packets int
	hops    int // how often downlink packets crossed the interconnect
	// busy is the time in the workers. It leaves out making frames, checking them and carrying them between nodes.
	busy time.Duration
}

// mpps returns the rate in millions of packets a second.
func (r trialResult) mpps() float64 { return float64(r.packets) / r.busy.Seconds() / 1e6 }

// packetsPerTrial returns how many packets a trial with so many sessions sends: 16 for each, within limits.
func packetsPerTrial(sessions int) int { return min(max(16*sessions, 16*fullBurst), 1<<20) }

// newMemCluster returns a cluster of the given workers, with traffic for the first so many UEs.
func newMemCluster(sessions int, workers ...*memWorker) *memCluster {
	return &memCluster{tester: newTester(sessions), workers: workers, epoch: time.Now()}
}

// measure warms the cluster up, and then runs one trial.
func (c *memCluster) measure(link port.ID, packets, burst int) (trialResult, error) {
	if err := c.warmUp(link); err != nil {
		return trialResult{}, err
	}
	return c.runTrial(link, packets, burst)
}

// warmUp returns once the nodes forward every packet, which they do not right after a start or a pause.
func (c *memCluster) warmUp(link port.ID) (err error) {
	for deadline := time.Now().Add(warmUpTimeout); time.Now().Before(deadline); {
		_, err = c.runTrial(link, 4*fullBurst, fullBurst)
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("%s: %w", directions[link], err)
}

// runTrial gives each node in turn a burst on a link, until so many packets have gone in. It fails unless all of them
// come out correct. With bursts of 1, each packet leaves the cluster before the next goes in, which gives the latency.
func (c *memCluster) runTrial(link port.ID, packets, burst int) (trialResult, error) {
	c.trial = trialResult{}
	for c.trial.packets < packets {
		for _, w := range c.workers {
			w.deliver(link, c.tester.nextBurst(link, burst, w.devices[link].MAC)...)
			c.poll(w)
			if burst == 1 {
				c.pollUntilIdle()
			}
			c.trial.packets += burst
		}
	}
	c.pollUntilIdle()
	return c.trial, c.tester.verifyAndReset()
}

// poll times a worker while it handles all the frames that wait for it, and passes on what it sends.
func (c *memCluster) poll(w *memWorker) {
	for w.waiting > 0 {
		begun := time.Since(c.epoch)
		frames := w.worker.Poll()
		c.trial.busy += time.Since(c.epoch) - begun
		w.waiting -= frames
		if frames == 0 { // the ring overflowed, and the tester will report the lost frames
			w.waiting = 0
		}
		for link, packets := range w.sent {
			for _, packet := range packets {
				c.carry(w, port.ID(link), packet.Bytes())
			}
			w.Free(packets)
			w.sent[link] = packets[:0]
		}
	}
}

// pollUntilIdle polls all workers until no frame waits for any of them.
func (c *memCluster) pollUntilIdle() {
	for busy := true; busy; {
		busy = false
		for _, w := range c.workers {
			busy = busy || w.waiting > 0
			c.poll(w)
		}
	}
}

// carry delivers a frame that a worker has sent. An interconnect frame goes to the nodes that it is addressed to, and
// any other frame goes to the tester to be checked.
func (c *memCluster) carry(from *memWorker, link port.ID, frame []byte) {
	if link != port.Interconnect {
		c.tester.check(link, frame)
		return
	}
	if len(frame) == frameSizes[port.Core]+interconnect.Overhead { // a downlink packet, and not a heartbeat or ARP
		c.trial.hops++
	}
	to := inet.MACFrom(frame)
	for node, w := range c.workers {
		if w != from && (to == nodeMAC(node) || to.IsGroup()) {
			w.deliver(link, frame)
		}
	}
}
