package sim

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	// maxInFlight is the window: the most packets in flight when there is no set rate. It fits
	// every receive ring on the way, so overload alone loses no packet.
	maxInFlight = 1024
	// lostAfter is how long nothing may arrive before the packets in flight are given up.
	lostAfter = time.Second
	// lateAfter is the delay beyond which a packet counts towards an outage.
	lateAfter = time.Second

	// rememberedPackets is how many recent sequence numbers are kept to detect duplicates.
	rememberedPackets = 1 << 26
)

// Tally counts the outcomes of checked packets.
type Tally struct {
	Sent      uint64 `json:"sent"`
	Delivered uint64 `json:"delivered"`
	Lost      uint64 `json:"lost"`
	// Wrong counts packets that were altered, duplicated, or in the wrong tunnel.
	Wrong uint64 `json:"wrong"`
}

// Clean reports whether something was sent, and all of it arrived as it should.
func (t Tally) Clean() bool { return t.Sent > 0 && t.Lost == 0 && t.Wrong == 0 }

// Result is what one run of traffic measured.
type Result struct {
	Tally
	// Missed counts the frames that the simulator was too slow to receive.
	Missed  uint64  `json:"missed"`
	Seconds float64 `json:"seconds"`
	// PerSecond is the rate of the packets that arrived while the sending lasted.
	PerSecond float64 `json:"packets_per_second"`
	Latency   Latency `json:"latency_us"`
	Cost      Cost    `json:"cpu_ns_per_packet"`
	// Churned counts the sessions that were replaced, and SlowestWriteMS is the
	// longest that one batch of those writes took, with its retries.
	Churned        int     `json:"churned"`
	SlowestWriteMS float64 `json:"slowest_write_ms"`

	// Timeline has a bucket for each millisecond of sending, if asked for.
	Timeline []Bucket `json:"-"`
}

// Offered returns the packets sent per second.
func (r Result) Offered() float64 { return float64(r.Sent) / max(r.Seconds, 1e-9) }

// Bucket counts the packets sent in one millisecond, and those of them that arrived in time.
type Bucket struct{ Sent, OnTime uint32 }

// pace says how fast packets are sent, and how long they are waited for.
type pace struct {
	rate        int           // packets a second; 0 keeps up to maxInFlight packets in flight instead
	backlog     time.Duration // the longest pause that the sender makes up for
	lossTimeout time.Duration // how long nothing may arrive before the packets in flight are given up
	busyPoll    bool          // when idle, spin instead of sleeping
}

// Traffic is one run of test packets for a Load's subscribers. The goroutine that sends and
// receives owns its state. Other goroutines may call Elapsed, Delivered and Stop.
type Traffic struct {
	*Load
	pace
	runID      uint32        // random; tells this run's packets from those of earlier runs
	begun      time.Duration // by the endpoint's clock
	idle       time.Duration // the time spent with nothing to send or receive
	sizes      []uint16
	directions [2]gtpu.Direction // packets alternate between these
	result     Result
	latencies  histogram
	arrived    []uint64      // a bit for each of the last rememberedPackets sequence numbers
	givenUp    uint64        // missing packets that no longer count as in flight
	lastHeard  time.Duration // when a packet of this run last arrived
	scratch    [lab.MTU]byte // where a packet is built, to send or to compare
	churn      *churn        // replaces sessions during the run; nil unless the run came from Start

	progress atomic.Uint64 // result.Delivered, for other goroutines
	stopping atomic.Bool
	done     chan error
}

// newTraffic prepares a run, and resets the subscribers' packet counts.
func (l *Load) newTraffic() *Traffic {
	t := &Traffic{
		Load:       l,
		pace:       pace{backlog: 20 * time.Millisecond, lossTimeout: lostAfter},
		directions: directions[l.options.Direction],
		runID:      rand.Uint32(),
		arrived:    make([]uint64, rememberedPackets/64),
		done:       make(chan error, 1),
	}
	t.sizes, _ = l.options.sizes()
	for i := range l.subscribers {
		l.subscribers[i].sent, l.subscribers[i].delivered = [2]uint32{}, [2]uint32{}
	}
	t.begun = l.endpoint.now()
	return t
}

// Start sends packets for randomly chosen subscribers in the background, until Stop.
func (l *Load) Start(ctx context.Context) *Traffic {
	t := l.newTraffic()
	t.rate = l.options.Rate
	t.churn = startChurn(ctx, l)
	go func() {
		t.sendAndReceive(func(time.Duration) (index int, direction gtpu.Direction, more bool) {
			for index = l.pickSubscriber(); l.subscribers[index].paused; {
				index = rand.IntN(len(l.subscribers))
			}
			return index, t.nextDirection(), !t.stopping.Load() && ctx.Err() == nil
		})
		t.done <- t.churn.finish(&t.result)
	}()
	return t
}

// Elapsed returns the time since the start, by the clock of the timeline.
func (t *Traffic) Elapsed() time.Duration { return t.endpoint.now() - t.begun }

// Delivered returns how many packets have arrived so far.
func (t *Traffic) Delivered() uint64 { return t.progress.Load() }

// Stop ends the sending, waits for the packets in flight and the churn's last writes, and returns the result.
func (t *Traffic) Stop() (Result, error) {
	t.stopping.Store(true)
	err := <-t.done
	return t.result, err
}

// Sweep sends one packet in each direction for every subscriber, and waits for them.
func (l *Load) Sweep(ctx context.Context) Tally {
	t := l.newTraffic()
	t.sendAndReceive(func(time.Duration) (int, gtpu.Direction, bool) {
		return int(t.result.Sent / 2), gtpu.Direction(t.result.Sent % 2), int(t.result.Sent/2) < len(l.subscribers) && ctx.Err() == nil
	})
	return t.result.Tally
}

func (t *Traffic) nextDirection() gtpu.Direction { return t.directions[t.result.Sent%2] }

// inFlight returns how many packets have been sent, and have neither arrived nor been given up.
func (t *Traffic) inFlight() int { return int(t.result.Sent - t.result.Delivered - t.givenUp) }

// sendAndReceive is a run's main loop. It sends packets at the run's pace, each for the subscriber
// that next returns, until next reports no more. Then it waits for the packets in flight, and
// completes the result.
func (t *Traffic) sendAndReceive(next func(now time.Duration) (index int, direction gtpu.Direction, more bool)) {
	r := &t.result
	missed, before := t.endpoint.missed(), t.endpoint.readClocks()
	last := t.endpoint.now()
	credit := 0.0 // how many packets may be sent
	idling := false
	t.lastHeard = last
	for more := true; more; {
		now := t.endpoint.now()
		if idling {
			t.idle += now - last
		}
		credit = t.refillCredit(credit, now, now-last)
		last = now
		sending := min(int(credit), port.MaxBurst)
		for range sending {
			var index int
			var direction gtpu.Direction
			index, direction, more = next(now)
			if !more {
				break
			}
			t.send(index, direction, now)
		}
		credit -= float64(sending)
		t.endpoint.flush()
		if t.churn != nil {
			t.churn.step(now)
		}
		received := t.receive()
		idling = received+sending == 0
		if idling && !t.busyPoll {
			t.endpoint.queue.Wait(500 * time.Microsecond)
			more = !t.stopping.Load()
		}
	}
	r.Seconds = t.Elapsed().Seconds()
	r.Cost = t.costSince(before)
	r.PerSecond = float64(r.Delivered) / r.Seconds
	t.lastHeard = t.endpoint.now()
	for r.Delivered < r.Sent && t.endpoint.now()-t.lastHeard < t.lossTimeout {
		if received := t.receive(); received == 0 && !t.busyPoll {
			t.endpoint.queue.Wait(time.Millisecond)
		}
	}
	r.Lost = r.Sent - r.Delivered
	r.Missed = t.endpoint.missed() - missed
	r.Latency = t.latencies.summary()
}

// refillCredit returns how many packets may be sent now: by a token bucket if there is a rate, and
// otherwise by the room in the window. After a silence, it empties the window of the missing packets.
func (t *Traffic) refillCredit(credit float64, now, passed time.Duration) float64 {
	if t.rate > 0 {
		return min(credit+passed.Seconds()*float64(t.rate), 1+t.backlog.Seconds()*float64(t.rate))
	}
	if now-t.lastHeard > t.lossTimeout {
		t.givenUp = t.result.Sent - t.result.Delivered
		t.lastHeard = now
	}
	// Round down to whole bursts, so that the CPU cost of sending a packet does not depend on the gateway's speed.
	return float64((maxInFlight - max(t.inFlight(), 0)) / port.MaxBurst * port.MaxBurst)
}

// send queues one test packet for a subscriber, and counts it.
func (t *Traffic) send(index int, direction gtpu.Direction, now time.Duration) {
	s, profile := &t.subscribers[index], &t.subscribers[index].profile
	p := probe{
		runID: t.runID, subscriber: uint32(index), sequence: t.result.Sent, sentAt: now - t.begun,
		size: t.sizes[rand.IntN(len(t.sizes))], direction: direction, generation: s.generation,
	}
	packet := p.put(t.scratch[:], profile, sentTTL)
	if direction == gtpu.Downlink {
		t.endpoint.sendDownlink(profile.ue.Family(), packet)
	} else {
		t.endpoint.sendUplink(profile.ran, s.gateway, profile.uePort, gtpu.GPDUHeaderSize(profile.qfi)+len(packet), func(message []byte) {
			gtpu.PutGPDU(message, s.uplinkTEID, profile.qfi, gtpu.Uplink)
			copy(message[gtpu.GPDUHeaderSize(profile.qfi):], packet)
		})
	}
	t.arrived[p.sequence%rememberedPackets/64] &^= 1 << (p.sequence % 64)
	t.result.Sent++
	s.sent[direction]++
	s.sentBytes[direction] += uint64(len(packet))
	if t.options.Timeline {
		for len(t.result.Timeline) <= int(p.sentAt.Milliseconds()) {
			t.result.Timeline = append(t.result.Timeline, Bucket{})
		}
		t.result.Timeline[p.sentAt.Milliseconds()].Sent++
	}
}

// receive checks the frames that have arrived, and returns their number.
func (t *Traffic) receive() (frames int) {
	for {
		now := t.endpoint.now()
		count := t.endpoint.poll(simulatorMAC, func(a *arrival) { t.check(a, now) })
		frames += count
		if count < port.MaxBurst {
			t.progress.Store(t.result.Delivered)
			return frames
		}
	}
}

// check counts an arrived packet as delivered or wrong, and records its delay.
func (t *Traffic) check(a *arrival, now time.Duration) {
	p, ok := readProbe(a.packet)
	if !ok || p.runID != t.runID {
		return // not a packet of this run, or so damaged that it will count as lost
	}
	t.lastHeard = now
	word, bit := &t.arrived[p.sequence%rememberedPackets/64], uint64(1)<<(p.sequence%64)
	if !t.isCorrect(a, p) || *word&bit != 0 {
		t.result.Wrong++
		return
	}
	*word |= bit
	t.result.Delivered++
	s := &t.subscribers[p.subscriber]
	s.delivered[p.direction]++
	s.deliveredBytes[p.direction] += uint64(len(a.packet))
	delay := max(now-t.begun-p.sentAt, 0)
	t.latencies.add(delay)
	if at := p.sentAt.Milliseconds(); delay < lateAfter && uint64(at) < uint64(len(t.result.Timeline)) {
		t.result.Timeline[at].OnTime++
	}
}

// isCorrect reports whether a packet is exactly what its probe describes, and came by the right tunnel or none.
func (t *Traffic) isCorrect(a *arrival, p probe) bool {
	index := int(p.subscriber)
	if index >= len(t.subscribers) || p.size > lab.MTU || p.direction > gtpu.Uplink || p.sequence >= t.result.Sent {
		return false
	}
	s, ttl := &t.subscribers[index], uint8(arrivedTTL)
	// Over PFCP the gateway may be another product, and not every gateway decrements the TTL.
	if t.SMF != nil && a.packet[ttlOffsets[s.profile.ue.Family()]] == arrivedTTL+1 {
		ttl++
	}
	if !bytes.Equal(a.packet, p.put(t.scratch[:], &s.profile, ttl)) {
		return false
	}
	if p.direction == gtpu.Uplink {
		return !a.tunnelled
	}
	// A delayed packet may use a later session of the subscriber, but never an earlier session. The TEID's low byte
	// numbers the subscriber's sessions, and the subtractions allow for that number to wrap.
	generation := uint8(a.header.TEID)
	return generation-p.generation <= s.generation+1-p.generation &&
		a.cameFrom(egress{
			gateway:     s.gateway,
			destination: s.profile.ran,
			teid:        downlinkTEID(index, generation),
			qfi:         s.profile.qfi,
			direction:   gtpu.Downlink,
		})
}
