package sim

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/lab"
	"github.com/bricks/bricks/internal/port"
)

const (
	// window is the most packets in flight when there is no set rate. It fits
	// every ring on the way, so overload alone loses none.
	window = 1024
	// lostAfter is the silence after which packets in flight are given up.
	lostAfter = time.Second
	// lateAfter is the delay beyond which a packet counts towards an outage.
	lateAfter = time.Second
	// maxBacklog bounds how much a sender that was held up makes up for at once.
	maxBacklog = 20 * time.Millisecond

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
	Seconds   float64 `json:"seconds"`
	PerSecond float64 `json:"packets_per_second"`
	Latency   Latency `json:"latency_us"`
	// Churned counts the sessions that were replaced, and SlowestWrite is the
	// longest that one batch of those writes took, with its retries.
	Churned        int     `json:"churned"`
	SlowestWriteMS float64 `json:"slowest_write_ms"`

	// Timeline has a bucket for each millisecond of sending, if asked for.
	Timeline []Bucket `json:"-"`
}

// Bucket counts the packets sent in one millisecond, and those of them that arrived in time.
type Bucket struct{ Sent, OnTime uint32 }

// Traffic is a Load's packets under way. Its state belongs to its goroutine.
type Traffic struct {
	*Load
	run       uint32
	begun     time.Duration
	sizes     []uint16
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
		run:     rand.Uint32(),
		begun:   l.endpoint.now(),
		arrived: make([]uint64, rememberedPackets/64),
		done:    make(chan error, 1),
	}
	t.sizes, _ = l.options.sizes()
	for i := range l.subscribers {
		l.subscribers[i].sent, l.subscribers[i].delivered = [2]uint32{}, [2]uint32{}
	}
	return t
}

// Start sends packets both ways, to subscribers picked by chance, until Stop.
func (l *Load) Start(ctx context.Context) *Traffic {
	t := l.newTraffic()
	t.churn = startChurn(ctx, l)
	go func() {
		t.flow(l.options.Rate, func() (index int, direction gtpu.Direction, more bool) {
			for index = l.pick(); l.subscribers[index].paused; {
				index = rand.IntN(len(l.subscribers))
			}
			return index, gtpu.Direction(t.result.Sent % 2), !t.stopping.Load() && ctx.Err() == nil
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
	t.flow(0, func() (int, gtpu.Direction, bool) {
		return int(t.result.Sent / 2), gtpu.Direction(t.result.Sent % 2), int(t.result.Sent/2) < len(l.subscribers) && ctx.Err() == nil
	})
	return t.result.Tally
}

func (t *Traffic) inFlight() int { return int(t.result.Sent - t.result.Delivered - t.written) }

// flow sends what next says, at rate or within the window, and then drains.
func (t *Traffic) flow(rate int, next func() (index int, direction gtpu.Direction, more bool)) {
	credit, last := 0.0, t.endpoint.now()
	t.lastHeard = last
	for more := true; more; {
		now := t.endpoint.now()
		credit, last = min(credit+(now-last).Seconds()*float64(rate), 1+maxBacklog.Seconds()*float64(rate)), now
		if rate == 0 {
			if now-t.lastHeard > lostAfter {
				t.written, t.lastHeard = t.result.Sent-t.result.Delivered, now
			}
			credit = float64(window - max(t.inFlight(), 0))
		}
		sending := min(int(credit), port.MaxBurst)
		for range sending {
			var index int
			var direction gtpu.Direction
			if index, direction, more = next(); !more {
				break
			}
			t.send(index, direction, now)
		}
		credit -= float64(sending)
		t.endpoint.flush()
		if t.churn != nil {
			t.churn.step(now)
		}
		if t.receive() == 0 && credit < 1 {
			t.endpoint.queue.Wait(500 * time.Microsecond)
			more = more && !t.stopping.Load()
		}
	}
	t.result.Seconds = t.Elapsed().Seconds()
	for t.lastHeard = t.endpoint.now(); t.result.Delivered < t.result.Sent && t.endpoint.now()-t.lastHeard < lostAfter; {
		if t.receive() == 0 {
			t.endpoint.queue.Wait(time.Millisecond)
		}
	}
	r := &t.result
	r.Lost, r.PerSecond, r.Latency = r.Sent-r.Delivered, float64(r.Delivered)/r.Seconds, t.latencies.summary()
}

func (t *Traffic) send(index int, direction gtpu.Direction, now time.Duration) {
	s, who := &t.subscribers[index], profileOf(index, t.options.Family)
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
	who := profileOf(index, t.options.Family)
	arrivedWith := func(ttl uint8) bool { return bytes.Equal(a.packet, p.put(t.expected[:], who, ttl)) }
	// Over PFCP the gateway may be anyone's, and not all count themselves as a hop.
	if !arrivedWith(arrivedTTL) && (t.SMF == nil || !arrivedWith(arrivedTTL+1)) {
		return false
	}
	if p.direction == gtpu.Uplink {
		return !a.tunnelled
	}
	// A packet that was held up may meet the address's next session, but never an earlier one.
	s, generation := &t.subscribers[index], uint8(a.header.TEID)
	return generation-p.generation <= s.generation+1-p.generation &&
		a.cameBy(outlet{s.gateway, who.ran, downlinkTEID(index, generation), who.qfi, gtpu.Downlink})
}
