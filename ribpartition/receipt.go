package ribpartition

import (
	"time"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A shard keeps a receipt for ReceiptLife, unless later ones need its room.
const (
	ReceiptLife     = 30 * time.Second
	maxReceiptBytes = 32 << 20
	receiptWeight   = 128 // for keeping one, beside its reply
)

// receipts holds the replies to recent writes. Its time is what the log says.
type receipts struct {
	byID  map[uint64]*ribpb.Receipt
	queue []*ribpb.Receipt // oldest first
	bytes int
}

func expired(kept, now *ribpb.Receipt) bool {
	return now.Time-kept.Time > int64(ReceiptLife/time.Second)
}

// find returns the receipt that asked repeats, or nil.
func (r *receipts) find(asked *ribpb.Receipt) *ribpb.Receipt {
	if kept := r.byID[asked.GetId()]; kept != nil && !expired(kept, asked) {
		return kept
	}
	return nil
}

func (r *receipts) keep(receipt *ribpb.Receipt) {
	if receipt.GetId() == 0 {
		return
	}
	if r.byID == nil {
		r.byID = map[uint64]*ribpb.Receipt{}
	}
	r.byID[receipt.Id], r.queue = receipt, append(r.queue, receipt)
	r.bytes += receiptWeight + len(receipt.Reply)
	for len(r.queue) > 1 && (r.bytes > maxReceiptBytes || expired(r.queue[0], receipt)) {
		oldest := r.queue[0]
		if r.byID[oldest.Id] == oldest {
			delete(r.byID, oldest.Id)
		}
		r.queue[0], r.queue = nil, r.queue[1:]
		r.bytes -= receiptWeight + len(oldest.Reply)
	}
}
