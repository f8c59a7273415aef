package ribpartition

import (
	"time"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A receipt is the caller's reply to the request that caused a write, such as a PFCP response. It is stored with the
// write, so that any node can answer a retransmitted request. Each shard (a part of the stored sessions) keeps a
// receipt for ReceiptLife, unless later receipts need its room.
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
func (c *receiptCache) find(asked *ribpb.Receipt) *ribpb.Receipt {
	if kept := c.byID[asked.GetId()]; kept != nil && !expired(kept, asked) {
		return kept
	}
	return nil
}

// add stores a receipt, unless it is nil or has no ID, and evicts the oldest receipts that have expired or do not fit.
func (c *receiptCache) add(receipt *ribpb.Receipt) {
	if receipt.GetId() == 0 {
		return
	}
	if c.byID == nil {
		c.byID = map[uint64]*ribpb.Receipt{}
	}
	c.byID[receipt.Id] = receipt
	c.queue = append(c.queue, receipt)
	c.bytes += receiptOverhead + len(receipt.Reply)
	for len(c.queue) > 1 && (c.bytes > maxReceiptBytes || expired(c.queue[0], receipt)) {
		oldest := c.queue[0]
		if c.byID[oldest.Id] == oldest {
			delete(c.byID, oldest.Id)
		}
		c.queue[0] = nil
		c.queue = c.queue[1:]
		c.bytes -= receiptOverhead + len(oldest.Reply)
	}
}
