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

// TuneProcess sets the scheduler and the collector up for a process that runs one node.
func TuneProcess(ctx context.Context, conf *config.Node) {
	processors := runtime.GOMAXPROCS(0)
	if left := priority.KeepOff(conf.CPUs); left > 0 {
		processors = min(processors, left)
	}
	// Workers never yield, so the rest of the node needs processors beside theirs.
	runtime.GOMAXPROCS(processors + conf.Workers)
	priority.Patient()
	go paceCollector(ctx)
}

// leastGarbage is how much may gather between collections, however small the heap.
const leastGarbage = 48 << 20

// paceCollector lets as much garbage gather as the heap has memory with pointers,
// since that is what a collection costs. Go's own rule counts all memory, which
// would double that of the records and the GPT builders. GOGC, if set, holds.
func paceCollector(ctx context.Context) {
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	for percent := uint64(100); os.Getenv("GOGC") == "" && ctx.Err() == nil; time.Sleep(time.Second) {
		metrics.Read(heap)
		live, scanned := max(heap[0].Value.Uint64(), 4<<20), heap[1].Value.Uint64()
		// A change stops the world for a moment, so small ones are not made.
		if wanted := 1 + 100*max(leastGarbage, min(scanned, live))/live; 4*wanted < 3*percent || 3*wanted > 4*percent {
			percent = wanted
			debug.SetGCPercent(int(percent))
		}
	}
}
