package sim

import (
	"fmt"
	"sync"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// Usage compares what a gateway reported with the traffic, in bytes of subscribers'
// IP packets. A packet that was lost may have been counted or not, so a report is
// right if it lies between what was delivered and what was sent.
type Usage struct {
	Reports        uint64 `json:"reports"`
	SentBytes      uint64 `json:"sent_bytes"`
	DeliveredBytes uint64 `json:"delivered_bytes"`
	ReportedBytes  uint64 `json:"reported_bytes"`
	// Overcounted and Undercounted count the subscribers whose reported usage is above or below that range.
	Overcounted  uint64 `json:"subscribers_overcounted"`
	Undercounted uint64 `json:"subscribers_undercounted"`
}

func (u *Usage) String() string {
	return fmt.Sprintf("%d bytes in %d reports, of %d sent and %d delivered", u.ReportedBytes, u.Reports, u.SentBytes, u.DeliveredBytes)
}

// usageTotals adds up the usage reported for each subscriber, over all its sessions.
type usageTotals struct {
	mutex    sync.Mutex
	reports  uint64
	reported []smf.Volume // bytes, by the subscriber's index
}

// add adds the usage reports in a message to the subscriber that the message's SEID names.
func (totals *usageTotals) add(m *smf.Message) {
	index := indexOf(uint32(m.SEID))
	if index < 0 || index >= len(totals.reported) {
		return
	}
	totals.mutex.Lock()
	defer totals.mutex.Unlock()
	for _, usage := range m.Usage() {
		sum, bytes := &totals.reported[index], usage.Bytes
		sum.Total += max(bytes.Total, bytes.Uplink+bytes.Downlink)
		sum.Uplink += bytes.Uplink
		sum.Downlink += bytes.Downlink
		totals.reports++
	}
}

// awaitFinal compares the totals with the traffic. While a subscriber is undercounted it tries again
// for a while, because the answer to a deletion may have overtaken a report.
func (totals *usageTotals) awaitFinal(subscribers []subscriber) *Usage {
	usage := totals.compare(subscribers)
	for begun := time.Now(); usage.Undercounted > 0 && time.Since(begun) < lostAfter; usage = totals.compare(subscribers) {
		time.Sleep(lostAfter / 20)
	}
	return &usage
}

// compare checks each subscriber's reported usage against the bytes sent and delivered.
func (totals *usageTotals) compare(subscribers []subscriber) Usage {
	totals.mutex.Lock()
	defer totals.mutex.Unlock()
	u := Usage{Reports: totals.reports}
	for i, reported := range totals.reported {
		s := &subscribers[i]
		sent, delivered := s.sentBytes[0]+s.sentBytes[1], s.deliveredBytes[0]+s.deliveredBytes[1]
		u.SentBytes += sent
		u.DeliveredBytes += delivered
		u.ReportedBytes += reported.Total
		switch {
		case reported.Total > sent || reported.Uplink > s.sentBytes[gtpu.Uplink] || reported.Downlink > s.sentBytes[gtpu.Downlink]:
			u.Overcounted++
		case reported.Total < delivered:
			u.Undercounted++
		}
	}
	return u
}
