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
	// Overcounted and Undercounted count the subscribers whose reports are not right.
	Overcounted  uint64 `json:"subscribers_overcounted"`
	Undercounted uint64 `json:"subscribers_undercounted"`
}

func (u *Usage) String() string {
	return fmt.Sprintf("%d bytes in %d reports, of %d sent and %d delivered", u.ReportedBytes, u.Reports, u.SentBytes, u.DeliveredBytes)
}

// ledger adds up the usage reported for each subscriber, over all its sessions.
type ledger struct {
	mutex    sync.Mutex
	reports  uint64
	reported []smf.Volume
}

func (l *ledger) credit(m *smf.Message) {
	index := indexOf(uint32(m.SEID))
	if index < 0 || index >= len(l.reported) {
		return
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for _, usage := range m.Usage() {
		sum, bytes := &l.reported[index], usage.Bytes
		sum.Total += max(bytes.Total, bytes.Uplink+bytes.Downlink)
		sum.Uplink += bytes.Uplink
		sum.Downlink += bytes.Downlink
		l.reports++
	}
}

// audit allows for a report that a deletion has overtaken.
func (l *ledger) audit(subscribers []subscriber) *Usage {
	usage := l.compare(subscribers)
	for begun := time.Now(); usage.Undercounted > 0 && time.Since(begun) < lostAfter; usage = l.compare(subscribers) {
		time.Sleep(lostAfter / 20)
	}
	return &usage
}

func (l *ledger) compare(subscribers []subscriber) Usage {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	u := Usage{Reports: l.reports}
	for i, reported := range l.reported {
		s := &subscribers[i]
		sent, delivered := s.sentBytes[0]+s.sentBytes[1], s.deliveredBytes[0]+s.deliveredBytes[1]
		u.SentBytes, u.DeliveredBytes, u.ReportedBytes = u.SentBytes+sent, u.DeliveredBytes+delivered, u.ReportedBytes+reported.Total
		switch {
		case reported.Total > sent || reported.Uplink > s.sentBytes[gtpu.Uplink] || reported.Downlink > s.sentBytes[gtpu.Downlink]:
			u.Overcounted++
		case reported.Total < delivered:
			u.Undercounted++
		}
	}
	return u
}
