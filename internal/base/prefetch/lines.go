package prefetch

import "unsafe"

// lineSize is the size of a cache line, in bytes.
const lineSize = 64

// maxBytes is how much of one slice is prefetched, so that a long slice does not push the others out of the cache.
const maxBytes = 12 * lineSize

// AppendLines appends to lines one address in each cache line of items, up to maxBytes. It does not read the items.
func AppendLines[T any](lines []unsafe.Pointer, items []T) []unsafe.Pointer {
	start := unsafe.Pointer(unsafe.SliceData(items))
	size := min(uintptr(len(items))*unsafe.Sizeof(items[0]), maxBytes)
	for offset := uintptr(0); offset < size; offset += lineSize - (uintptr(start)+offset)%lineSize {
		lines = append(lines, unsafe.Add(start, offset))
	}
	return lines
}
