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
	// window is the most packets in flight when there is no set rate. It fits
	// every ring on the way, so overload alone loses none.
	window = 1024
	// lostAfter is the silence after which packets in flight are given up.
	lostAfter = time.Second
	// lateAfter is the delay beyond which a packet counts towards an outage.
	lateAfter = time.Second

	rememberedPackets = 1 << 26 // for telling duplicates
)

// Tally is the outcome of checked traffic.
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
	// PerSecond is of the packets that arrived while the sending lasted.
	PerSecond float64 `json:"packets_per_second"`
	Latency   Latency `json:"latency_us"`
	Cost      Cost    `json:"cpu_ns_per_packet"`
	// Churned counts the sessions that were replaced, and SlowestWrite is the
	// longest that one batch of those writes took, with its retries.
	Churned        int     `json:"churned"`
	SlowestWriteMS float64 `json:"slowest_write_ms"`

	// Timeline has a bucket for each millisecond of sending, if asked for.
	Timeline []Bucket `json:"-"`
}

// Offered is the packets sent a second.
func (r Result) Offered() float64 { return float64(r.Sent) / max(r.Seconds, 1e-9) }

// Bucket counts the packets sent in one millisecond, and those of them that arrived in time.
type Bucket struct{ Sent, OnTime uint32 }

// pace is how packets are sent and waited for.
type pace struct {
	rate     int           // or 0, to send within the window
	backlog  time.Duration // how much a sender that was held up makes up for at once
	patience time.Duration // the silence after which packets in flight are given up
	polling  bool          // never sleep
}

// Traffic is a Load's packets under way. Its state belongs to its goroutine.
type Traffic struct {
	*Load
	pace
	run       uint32
	begun     time.Duration
	idle      time.Duration // with nothing to send or receive
	sizes     []uint16
	ways      [2]gtpu.Direction
	result    Result
	latencies histogram
	arrived   []uint64 // a bit for each sequence number
	written   uint64   // packets that the window no longer waits for
	lastHeard time.Duration
	expected  [lab.MTU]byte
	churn     *churn

	progress atomic.Uint64
	stopping atomic.Bool
	done     chan error
}

func (l *Load) newTraffic() *Traffic {
	t := &Traffic{
		Load:    l,
		pace:    pace{backlog: 20 * time.Millisecond, patience: lostAfter},
		ways:    directions[l.options.Direction],
		run:     rand.Uint32(),
		arrived: make([]uint64, rememberedPackets/64),
		done:    make(chan error, 1),
	}
	t.sizes, _ = l.options.sizes()
	for i := range l.subscribers {
		l.subscribers[i].sent, l.subscribers[i].delivered = [2]uint32{}, [2]uint32{}
	}
	t.begun = l.endpoint.now()
	return t
}

// Start sends packets to subscribers picked by chance, until Stop.
func (l *Load) Start(ctx context.Context) *Traffic {
	t := l.newTraffic()
	t.rate, t.churn = l.options.Rate, startChurn(ctx, l)
	go func() {
		t.flow(func(time.Duration) (index int, direction gtpu.Direction, more bool) {
			for index = l.pick(); l.subscribers[index].paused; {
				index = rand.IntN(len(l.subscribers))
			}
			return index, t.nextDirection(), !t.stopping.Load() && ctx.Err() == nil
		})
		t.done <- t.churn.finish(&t.result)
	}()
	return t
}

// Elapsed is the time since the start, as the timeline counts it.
func (t *Traffic) Elapsed() time.Duration { return t.endpoint.now() - t.begun }

// Delivered is how many packets have arrived so far.
func (t *Traffic) Delivered() uint64 { return t.progress.Load() }

// Stop waits for the packets in flight, and for the churn's last writes.
func (t *Traffic) Stop() (Result, error) {
	t.stopping.Store(true)
	err := <-t.done
	return t.result, err
}

// Sweep sends one packet each way for every subscriber.
func (l *Load) Sweep(ctx context.Context) Tally {
	t := l.newTraffic()
	t.flow(func(time.Duration) (int, gtpu.Direction, bool) {
		return int(t.result.Sent / 2), gtpu.Direction(t.result.Sent % 2), int(t.result.Sent/2) < len(l.subscribers) && ctx.Err() == nil
	})
	return t.result.Tally
}

func (t *Traffic) nextDirection() gtpu.Direction { return t.ways[t.result.Sent%2] }

func (t *Traffic) inFlight() int { return int(t.result.Sent - t.result.Delivered - t.written) }

// flow sends what next says, at its pace, and then drains.
func (t *Traffic) flow(next func(now time.Duration) (index int, direction gtpu.Direction, more bool)) {
	r, missed, before := &t.result, t.endpoint.missed(), t.endpoint.clocks()
	credit, last, idling := 0.0, t.endpoint.now(), false
	t.lastHeard = last
	for more := true; more; {
		now := t.endpoint.now()
		if idling {
			t.idle += now - last
		}
		credit, last = t.earn(credit, now, now-last), now
		sending := min(int(credit), port.MaxBurst)
		for range sending {
			var index int
			var direction gtpu.Direction
			if index, direction, more = next(now); !more {
				break
			}
			t.send(index, direction, now)
		}
		credit -= float64(sending)
		t.endpoint.flush()
		if t.churn != nil {
			t.churn.step(now)
		}
		if idling = t.receive()+sending == 0; idling && !t.polling {
			t.endpoint.queue.Wait(500 * time.Microsecond)
			more = !t.stopping.Load()
		}
	}
	r.Seconds, r.Cost = t.Elapsed().Seconds(), t.costSince(before)
	r.PerSecond = float64(r.Delivered) / r.Seconds
	for t.lastHeard = t.endpoint.now(); r.Delivered < r.Sent && t.endpoint.now()-t.lastHeard < t.patience; {
		if t.receive() == 0 && !t.polling {
			t.endpoint.queue.Wait(time.Millisecond)
		}
	}
	r.Lost, r.Missed, r.Latency = r.Sent-r.Delivered, t.endpoint.missed()-missed, t.latencies.summary()
}

// earn returns how many packets may be sent, once some time has passed.
func (t *Traffic) earn(credit float64, now, passed time.Duration) float64 {
	if t.rate > 0 {
		return min(credit+passed.Seconds()*float64(t.rate), 1+t.backlog.Seconds()*float64(t.rate))
	}
	if now-t.lastHeard > t.patience {
		t.written, t.lastHeard = t.result.Sent-t.result.Delivered, now
	}
	// Whole bursts cost the same for each packet, however slowly the gateway returns them.
	return float64((window - max(t.inFlight(), 0)) / port.MaxBurst * port.MaxBurst)
}

func (t *Traffic) send(index int, direction gtpu.Direction, now time.Duration) {
	s, who := &t.subscribers[index], &t.subscribers[index].who
	p := probe{t.run, uint32(index), t.result.Sent, now - t.begun, t.sizes[rand.IntN(len(t.sizes))], direction, s.generation}
	packet := p.put(t.expected[:], who, sentTTL)
	if direction == gtpu.Downlink {
		t.endpoint.sendDownlink(who.ue.Family(), packet)
	} else {
		t.endpoint.sendUplink(who.ran, s.gateway, who.uePort, gtpu.GPDUHeaderSize(who.qfi)+len(packet), func(message []byte) {
			gtpu.PutGPDU(message, s.uplinkTEID, who.qfi, gtpu.Uplink)
			copy(message[gtpu.GPDUHeaderSize(who.qfi):], packet)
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

func (t *Traffic) receive() (frames int) {
	for {
		now := t.endpoint.now()
		count := t.endpoint.poll(simulatorMAC, func(a *arrival) { t.check(a, now) })
		if frames += count; count < port.MaxBurst {
			t.progress.Store(t.result.Delivered)
			return frames
		}
	}
}

func (t *Traffic) check(a *arrival, now time.Duration) {
	p, ok := readProbe(a.packet)
	if !ok || p.run != t.run {
		return // not of this run; if it was, it counts as lost
	}
	t.lastHeard = now
	word, bit := &t.arrived[p.sequence%rememberedPackets/64], uint64(1)<<(p.sequence%64)
	if !t.isRight(a, p) || *word&bit != 0 {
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

func (t *Traffic) isRight(a *arrival, p probe) bool {
	index := int(p.subscriber)
	if index >= len(t.subscribers) || p.size > lab.MTU || p.direction > gtpu.Uplink || p.sequence >= t.result.Sent {
		return false
	}
	s, ttl := &t.subscribers[index], uint8(arrivedTTL)
	// Over PFCP the gateway may be anyone's, and not all count themselves as a hop.
	if t.SMF != nil && a.packet[ttlOffsets[s.who.ue.Family()]] == arrivedTTL+1 {
		ttl++
	}
	if !bytes.Equal(a.packet, p.put(t.expected[:], &s.who, ttl)) {
		return false
	}
	if p.direction == gtpu.Uplink {
		return !a.tunnelled
	}
	// A packet that was held up may meet the address's next session, but never an earlier one.
	generation := uint8(a.header.TEID)
	return generation-p.generation <= s.generation+1-p.generation &&
		a.cameBy(outlet{s.gateway, s.who.ran, downlinkTEID(index, generation), s.who.qfi, gtpu.Downlink})
}
