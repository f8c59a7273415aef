package node

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/node/config"
)

// TuneProcess sets up the schedulers and the garbage collector for a process that runs one node, so that the
// control plane disturbs the forwarder's workers as little as possible. The collector is tuned until ctx ends.
func TuneProcess(ctx context.Context, conf *config.Node) {
	controlCPUs := runtime.GOMAXPROCS(0)
	left := priority.AvoidCPUs(conf.CPUs)
	if left > 0 {
		controlCPUs = min(controlCPUs, left)
	}
	// Workers never yield, so the control plane needs Go processors beside those of the workers.
	runtime.GOMAXPROCS(controlCPUs + conf.Workers)
	priority.LowerProcess()
	go paceGC(ctx)
}

const (
	// minGarbage is how many bytes of garbage may gather between collections, however small the heap.
	minGarbage = 48 << 20
	// minLiveHeap is the size that a smaller heap is taken to have, as in the Go runtime's own rule.
	minLiveHeap = 4 << 20
)

// paceGC adjusts the GC percentage each second. It allows as many bytes of garbage as the heap has bytes with
// pointers, since a collection has to scan only those. Go's own rule counts the whole heap, and so would double the
// memory of the large tables without pointers: the stored sessions and the builders of the partition table (GPT). If
// GOGC is set, paceGC does nothing.
func paceGC(ctx context.Context) {
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	percent := uint64(100)
	for os.Getenv("GOGC") == "" && ctx.Err() == nil {
		metrics.Read(heap)
		live, scannable := max(heap[0].Value.Uint64(), minLiveHeap), heap[1].Value.Uint64()
		wanted := 1 + 100*max(minGarbage, min(scannable, live))/live
		// A change stops the world for a moment, so the percentage stays while it is within a ratio of
		// 3 to 4 of the wanted one.
		if 4*wanted < 3*percent || 3*wanted > 4*percent {
			percent = wanted
			debug.SetGCPercent(int(percent))
		}
		time.Sleep(time.Second)
	}
}
