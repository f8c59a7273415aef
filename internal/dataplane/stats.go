package dataplane

import (
	"sync"

	"github.com/bricks/bricks/internal/dataplane/link"
)

// publishedCounters is a copy of a worker's packet counters for other goroutines to read.
// The counters themselves are not atomic, so only the worker may touch them.
type publishedCounters struct {
	sync.Mutex
	link.Counters
}

// publishCounters renews the copy of the worker's counters.
// It gives way to a reader rather than wait, since it runs again in the next heartbeat interval.
func (w *Worker) publishCounters() {
	if locked := w.published.TryLock(); locked {
		w.published.Counters = w.counters
		w.published.Unlock()
	}
}

// meteredPackets returns the number of packets that sessions have counted as usage, whether they passed or were
// policed. While it stays the same, the control plane knows that there is no new usage.
// Unlike totalCounters, it never makes a system call.
func (f *Forwarder) meteredPackets() (packets uint64) {
	for _, w := range f.workers {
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

// totalCounters sums the workers' counters, and adds the drops of the driver and of the neighbor tables.
func (f *Forwarder) totalCounters() (total link.Counters) {
	for _, w := range f.workers {
		w.published.Lock()
		total.Add(&w.published.Counters)
		w.published.Unlock()
	}
	for _, nif := range f.netifs {
		total.Drops[link.DropReceiveFull] += f.driver.Missed(nif.id)
	}
	for _, nif := range f.cluster.Load().netifs {
		total.Drops[link.DropUnresolved] += nif.neighbors.Abandoned()
	}
	return total
}

// stats returns the forwarder's counters and table sizes, in answer to link.GetStats.
func (f *Forwarder) stats() link.Stats {
	stats := link.Stats{
		Counters: f.totalCounters(), Size: f.tables.Size(), SilentGateways: f.silentGateways(), Captures: len(f.captures.Running()),
	}
	if gpt, ok := f.tables.GPT.(interface{ Engines() []string }); ok { // a benchmark's GPT has just one engine, and no list
		stats.GPTEngines = gpt.Engines()
	}
	return stats
}
