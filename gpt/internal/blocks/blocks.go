// Package blocks cuts a segment of the global partition table, a range of the key hashes, into smaller equal
// ranges, called blocks. An engine (one of the table's data structures) computes one block at a time, so its
// work stays within the cache.
//
// [IndexOf] gives a key's block, both for building and for lookups. To build a segment, an
// engine passes its entries to [Sort], and solves each block in a callback of [Sorted.Each].
package blocks

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/keyhash"
)

// IndexOf returns which of a segment's count blocks holds a key, in a table of this many
// segments. It uses the top bits of Hi that choosing the segment left over.
func IndexOf(h keyhash.Hash, segments, count int) int {
	return int(uint64(uint32(h.Hi>>32)*uint32(segments)) * uint64(count) >> 32)
}

// Sorted is a segment's entries, in the order of their blocks.
type Sorted struct {
	memory *hugemem.Array[gpt.Entry]
	ends   []int // block i is from ends[i] to ends[i+1]
}

// Sort copies the entries of all the lists into the order of their blocks, of which there are count. It is a counting sort.
func Sort(segments, count int, lists ...[]gpt.Entry) Sorted {
	ends := make([]int, count+2)
	for _, entries := range lists {
		for i := range entries {
			ends[IndexOf(entries[i].Hash, segments, count)+2]++
		}
	}
	for i := 1; i < len(ends); i++ {
		ends[i] += ends[i-1]
	}
	memory := hugemem.New[gpt.Entry](ends[count+1])
	for _, entries := range lists {
		for _, entry := range entries {
			end := &ends[IndexOf(entry.Hash, segments, count)+1]
			memory.Items[*end] = entry
			*end++
		}
	}
	return Sorted{memory: memory, ends: ends[:count+1]}
}

// Each calls visit once for every block, from at most this many goroutines. The entries are valid only during the call.
func (s Sorted) Each(goroutines int, visit func(block int, entries []gpt.Entry)) {
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(goroutines, len(s.ends)-1) {
		workers.Go(func() {
			for end := int(next.Add(1)); end < len(s.ends); end = int(next.Add(1)) {
				visit(end-1, s.memory.Items[s.ends[end-1]:s.ends[end]])
			}
		})
	}
	workers.Wait()
	runtime.KeepAlive(s.memory)
}
