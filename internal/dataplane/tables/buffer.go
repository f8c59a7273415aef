package tables

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/keyhash"
)

// While a UE is idle, the SMF has its packets buffered (a FAR's BUFF action, TS 29.244 clause 8.2.26).
// This file stores those packets. Workers decide what enters and leaves a buffer, and send what leaves.

const (
	// BufferedPacketOverhead is what a buffered packet counts towards the node's limit, besides its bytes.
	BufferedPacketOverhead = 160
	// maxChanged limits the buffers that wait for VisitChanged. Sweep finds any other changed buffers a little later.
	maxChanged = 4096
)

// Buffer holds one session's buffered packets.
type Buffer struct {
	Index uint32 // the session's index, which selects its Program (its compiled PDRs)

	sync.Mutex                  // guards the fields below
	Packets    []BufferedPacket // oldest first; change it only through Buffers
	// CheckedBy is the latest program that has been applied to all of Packets, and keeps them buffered.
	CheckedBy *Program
	inSweep   bool // the buffer is in Buffers.sweepList
	// Reported says that the SMF has had a Downlink Data Report for the Program.IdlePeriod in ReportedPeriod.
	Reported       bool
	ReportedPeriod uint32
}

// BufferedPacket is a copy of a packet, with what a worker needs to resume forwarding it.
type BufferedPacket struct {
	Content []byte        // the packet as it reached the cluster, from its outer IP header on
	Hash    keyhash.Hash  // the hash of the packet's lookup key
	At      time.Duration // when it was buffered
	// Discards is Program.Discards as of that time. Once the two differ, the SMF wants the packet dropped.
	Discards uint32

	Direction interconnect.Kind // Uplink if the packet arrived in a tunnel, and otherwise Downlink
	Hops      uint8             // how often it has crossed the interconnect
	// HandedOver says that the session's previous node had buffered the packet.
	HandedOver bool
	Instance   uint16 // the VLAN of its network instance, or 0

	// These describe a packet that arrived in a tunnel. The UE's packet is Content[InnerStart:InnerEnd].
	TEID                 uint32
	QFI                  uint8
	InnerStart, InnerEnd uint16
}

// Buffers keeps track of all of a node's buffers: their total size, and which of them need a worker's attention.
type Buffers struct {
	bytes   atomic.Int64
	changed chan *Buffer // the buffers whose session has been changed, moved or removed

	mutex     sync.Mutex // guards sweepList
	sweepList []*Buffer  // the buffers that may have packets, in the order in which Sweep visits them
}

// Add stores a copy of a packet in b, which the caller has locked. It reports false if a limit leaves no room.
func (bs *Buffers) Add(b *Buffer, packet BufferedPacket, limits *link.Buffering) bool {
	size := int64(BufferedPacketOverhead + len(packet.Content))
	if len(b.Packets) >= limits.SessionPackets || bs.bytes.Load()+size > int64(limits.NodeBytes) {
		return false
	}
	packet.Content = bytes.Clone(packet.Content)
	// A packet from the previous node is older than those that came here directly.
	position := len(b.Packets)
	for packet.HandedOver && position > 0 && !b.Packets[position-1].HandedOver {
		position--
	}
	b.Packets = slices.Insert(b.Packets, position, packet)
	bs.bytes.Add(size)
	if !b.inSweep {
		bs.addToSweep(b)
	}
	return true
}

// RemoveFunc calls remove for each packet of b in order, and removes those for which it returns
// true. The caller has locked b.
func (bs *Buffers) RemoveFunc(b *Buffer, remove func(*BufferedPacket) bool) {
	kept := b.Packets[:0]
	for i := range b.Packets {
		packet := &b.Packets[i]
		if removed := remove(packet); removed {
			bs.bytes.Add(-int64(BufferedPacketOverhead + len(packet.Content)))
		} else {
			kept = append(kept, *packet)
		}
	}
	clear(b.Packets[len(kept):])
	b.Packets = kept
	if len(kept) == 0 {
		b.Packets = nil
	}
}

// HasChanged reports whether VisitChanged has anything to do. It is cheap enough for every poll.
func (bs *Buffers) HasChanged() bool { return len(bs.changed) > 0 }

// VisitChanged calls visit, with the buffer locked, for the buffers whose session has changed.
// It stops once maxPackets have left those buffers, so that forwarding is not held up. Only one goroutine may call it.
func (bs *Buffers) VisitChanged(maxPackets int, visit func(*Buffer)) {
	for maxPackets > 0 && bs.HasChanged() {
		b := <-bs.changed
		b.Lock()
		before := len(b.Packets)
		visit(b)
		maxPackets -= before - len(b.Packets)
		b.Unlock()
	}
}

// Sweep calls visit, with the buffer locked, for up to maxBuffers of the buffers that have packets. It stops once
// maxPackets have left those buffers. Each call goes on where the last one stopped, and visits no buffer twice.
func (bs *Buffers) Sweep(maxBuffers, maxPackets int, visit func(*Buffer)) {
	for ; maxBuffers > 0 && maxPackets > 0; maxBuffers-- {
		b, others := bs.takeFromSweep()
		if b == nil {
			return
		}
		maxBuffers = min(maxBuffers, others+1)
		b.Lock()
		before := len(b.Packets)
		visit(b)
		maxPackets -= before - len(b.Packets)
		b.inSweep = false
		if len(b.Packets) > 0 {
			bs.addToSweep(b)
		}
		b.Unlock()
	}
}

// addToSweep puts b, which the caller has locked, at the end of the sweep list.
func (bs *Buffers) addToSweep(b *Buffer) {
	bs.mutex.Lock()
	defer bs.mutex.Unlock()
	bs.sweepList, b.inSweep = append(bs.sweepList, b), true
}

// takeFromSweep removes the first buffer of the sweep list, or returns nil. It also says how many others are listed.
func (bs *Buffers) takeFromSweep() (b *Buffer, others int) {
	bs.mutex.Lock()
	defer bs.mutex.Unlock()
	if len(bs.sweepList) > 0 {
		b, bs.sweepList[0], bs.sweepList = bs.sweepList[0], nil, bs.sweepList[1:]
	}
	return b, len(bs.sweepList)
}

// noteChange queues a buffer, which may be nil, for VisitChanged. It never waits.
func (bs *Buffers) noteChange(b *Buffer) {
	if b == nil {
		return
	}
	select {
	case bs.changed <- b:
	default:
	}
}

// recheckBuffer has a worker look at a session's buffered packets again, because the session has changed.
func (t *Tables) recheckBuffer(index uint32) {
	if p := t.programs.get(index); p != nil && t.Buffers.bytes.Load() > 0 {
		t.Buffers.noteChange(p.Buffer)
	}
}

// finishFlush reports whether a worker has applied a session's current program to all of its buffered
// packets, so that new packets cannot overtake them. It frees an empty buffer that no rule uses any more.
func (t *Tables) finishFlush(index uint32) (flushed bool) {
	p := t.programs.get(index)
	if p.Buffer == nil {
		return true
	}
	p.Buffer.Lock()
	defer p.Buffer.Unlock()
	if len(p.Buffer.Packets) == 0 && !p.Buffers() {
		withoutBuffer := *p
		withoutBuffer.Buffer = nil
		t.programs.set(index, &withoutBuffer)
	}
	return len(p.Buffer.Packets) == 0 || p.Buffer.CheckedBy == p
}

// ReportAgain has a session's next buffered packet reported, because the SMF did not answer
// the last Downlink Data Report.
func (t *Tables) ReportAgain(id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if state, index := t.sessions.find(id); state != nil {
		if p := t.programs.get(index); p != nil && p.Buffer != nil {
			p.Buffer.Lock()
			p.Buffer.Reported = false
			p.Buffer.Unlock()
		}
	}
}
