package tables

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

const ueAddress = 100<<24 | 64<<16 | 5

var roomy = &link.Buffering{SessionPackets: 100, NodeBytes: 1 << 20}

// pfcpSession returns a version of session 1, which has one downlink PDR whose FAR has the given action.
func pfcpSession(version uint64, action session.FAR_Action) link.Session {
	rules := &session.Session{
		Pfcp: &session.PFCPState{},
		Pdrs: []*session.PDR{{Id: 1, Source: session.Interface_INTERFACE_CORE, Ue: [][]byte{{100, 64, 0, 5}}, FarId: 1}},
		Fars: []*session.FAR{
			{Id: 1, Action: action, Destination: session.Interface_INTERFACE_ACCESS, Peer: []byte{198, 18, 1, 2}, Teid: 9},
		},
	}
	return link.Session{ID: 1, Version: version, Rules: must(rules.Marshal())}
}

func TestFIBEntriesAreWithheldUntilTheBufferIsFlushed(t *testing.T) {
	tables := newTables()
	action := func() session.Action {
		tables.Expire(time.Now())
		entry, _ := tables.FIB.Lookup(tables.Hasher.Sum(ipv4Key(ueAddress)))
		return entry.Action
	}
	if err := tables.Install(pfcpSession(1, session.FAR_ACTION_NOTIFY)); err != nil {
		t.Fatal(err)
	}
	tables.Buffers.Add(tables.Program(0).Buffer, BufferedPacket{}, roomy)
	if err := tables.Install(pfcpSession(2, session.FAR_ACTION_FORWARD)); err != nil {
		t.Fatal(err)
	}
	if got := action(); got != session.Classify {
		t.Errorf("the action is %d while a packet is buffered", got)
	}
	tables.Buffers.VisitChanged(1, func(b *Buffer) { tables.Buffers.RemoveFunc(b, func(*BufferedPacket) bool { return true }) })
	if got := action(); got != session.ToAccess || len(tables.flushing) > 0 || tables.Program(0).Buffer != nil {
		t.Errorf("the action is %d after the flush, or the session still has its buffer", got)
	}
}

func TestHandedOverPacketsComeFirst(t *testing.T) {
	var buffers Buffers
	var b Buffer
	for i, handedOver := range []bool{false, true, false, true} {
		buffers.Add(&b, BufferedPacket{Content: []byte{byte(i)}, HandedOver: handedOver}, roomy)
	}
	var order []byte
	buffers.RemoveFunc(&b, func(p *BufferedPacket) bool {
		order = append(order, p.Content...)
		return true
	})
	if !slices.Equal(order, []byte{1, 3, 0, 2}) || buffers.bytes.Load() != 0 {
		t.Errorf("the order is %v, and %d bytes are left", order, buffers.bytes.Load())
	}
}

func TestSweepVisitsBuffersInTurn(t *testing.T) {
	var buffers Buffers
	for index := range uint32(3) {
		buffers.Add(&Buffer{Index: index}, BufferedPacket{}, roomy)
	}
	var visited []uint32
	for _, maxBuffers := range []int{2, 10} {
		buffers.Sweep(maxBuffers, 1, func(b *Buffer) { visited = append(visited, b.Index) })
	}
	if want := []uint32{0, 1, 2, 0, 1}; !slices.Equal(visited, want) {
		t.Errorf("visited %v, want %v", visited, want)
	}
}
