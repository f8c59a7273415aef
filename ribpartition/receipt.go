package ribpartition

import (
	"time"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A receipt is the caller's reply to a write, stored with the write so that any node can answer a
// repeated request. A shard keeps a receipt for ReceiptLife, unless later receipts need its room.
const (
	ReceiptLife     = 30 * time.Second
	maxReceiptBytes = 32 << 20
	receiptOverhead = 128 // bytes that each receipt counts for, beside its reply
)

// receiptCache holds a shard's recent receipts. It reads no clock: the time comes
// from the receipts in the raft log, so all replicas expire the same receipts.
type receiptCache struct {
	byID  map[uint64]*ribpb.Receipt
	queue []*ribpb.Receipt // oldest first
	bytes int              // counted against maxReceiptBytes
}

// expired reports whether kept is older than ReceiptLife at the time of the receipt now.
func expired(kept, now *ribpb.Receipt) bool {
	return now.Time-kept.Time > int64(ReceiptLife/time.Second)
}

// find returns the unexpired receipt that has the ID of asked, or nil.
func (r *receiptCache) find(asked *ribpb.Receipt) *ribpb.Receipt {
	if kept := r.byID[asked.GetId()]; kept != nil && !expired(kept, asked) {
		return kept
	}
	return nil
}

// add stores a receipt, unless it is nil or has no ID, and evicts the oldest receipts that have expired or do not fit.
func (r *receiptCache) add(receipt *ribpb.Receipt) {
	if receipt.GetId() == 0 {
		return
	}
	if r.byID == nil {
		r.byID = map[uint64]*ribpb.Receipt{}
	}
	r.byID[receipt.Id] = receipt
	r.queue = append(r.queue, receipt)
	r.bytes += receiptOverhead + len(receipt.Reply)
	for len(r.queue) > 1 && (r.bytes > maxReceiptBytes || expired(r.queue[0], receipt)) {
		oldest := r.queue[0]
		if r.byID[oldest.Id] == oldest {
			delete(r.byID, oldest.Id)
		}
		r.queue[0] = nil
		r.queue = r.queue[1:]
		r.bytes -= receiptOverhead + len(oldest.Reply)
	}
}
