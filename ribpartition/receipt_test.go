package ribpartition

import (
	"bytes"
	"testing"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

func TestAReceiptOutlivesItsRecordButNotItsTime(t *testing.T) {
	s := newState(0, 1)
	write := func(request uint64, time int64) Code {
		op := put(request, request, 0, 1)
		op.Receipt = &ribpb.Receipt{Id: 5, Reply: []byte{byte(request)}, Time: time}
		return applyOne(s, op)
	}
	if write(1, 100) != OK || write(2, 101) != Repeated || applyOne(s, &ribpb.Op{Kind: ribpb.Op_KIND_DELETE, Request: 3, Id: 1}) != OK {
		t.Fatal("the second write was not known for a repeat")
	}
	s = throughSnapshot(t, s)
	if write(4, 130) != Repeated || s.records.Len() > 0 ||
		!bytes.Equal(s.receipts.find(&ribpb.Receipt{Id: 5, Time: 130}).GetReply(), []byte{1}) {
		t.Error("the receipt went with its record, or did not survive a snapshot")
	}
	if write(5, 131) != OK || len(s.receipts.queue) != 1 {
		t.Error("the receipt is kept for too long")
	}
	for id := range uint64(3000) {
		s.receipts.add(&ribpb.Receipt{Id: 10 + id, Reply: make([]byte, 1<<14), Time: 131})
	}
	if s.receipts.bytes > maxReceiptBytes || len(s.receipts.byID) != len(s.receipts.queue) {
		t.Errorf("%d bytes in %d receipts", s.receipts.bytes, len(s.receipts.byID))
	}
}
