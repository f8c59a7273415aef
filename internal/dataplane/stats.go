package dataplane

import (
	"sync"

	"github.com/bricks/bricks/internal/dataplane/link"
)

// published is a copy of a worker's counters, which are plain words that only
// the worker may touch.
type published struct {
	sync.Mutex
	link.Counters
}

// publishCounters makes the worker's counters visible. It gives way to a reader rather
// than wait; Run calls it again with every heartbeat.
func (w *Worker) publishCounters() {
	if w.published.TryLock() {
		w.published.Counters = w.counters
		w.published.Unlock()
	}
}

// meteredPackets counts the packets that have reached a meter. It makes no system call, as Counters may.
func (p *Forwarder) meteredPackets() (packets uint64) {
	for _, w := range p.workers {
		w.published.Lock()
		for _, byHops := range w.published.Forwarded {
			for _, count := range byHops {
				packets += count
			}
		}
		packets += w.published.Drops[link.DropPoliced]
		w.published.Unlock()
	}
	return packets
}

// totalCounters sums the workers' counters.
func (p *Forwarder) totalCounters() (total link.Counters) {
	for _, w := range p.workers {
		w.published.Lock()
		total.Add(&w.published.Counters)
		w.published.Unlock()
	}
	for _, l := range p.netifs {
		total.Drops[link.DropReceiveFull] += p.driver.Missed(l.id)
	}
	for _, l := range p.cluster.Load().links {
		total.Drops[link.DropUnresolved] += l.abandoned.Load()
	}
	return total
}

func (p *Forwarder) stats() link.Stats {
	stats := link.Stats{Counters: p.totalCounters(), Size: p.tables.Size(), SilentGateways: p.silentGateways(), Captures: len(p.Taps())}
	if table, ok := p.tables.gpt.(interface{ Engines() []string }); ok { // a benchmark's GPT has just one
		stats.GPTEngines = table.Engines()
	}
	return stats
}
