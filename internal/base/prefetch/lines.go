package prefetch

import "unsafe"

const lineSize = 64

// mostBytes keeps one long slice from pushing the others out of the cache.
const mostBytes = 12 * lineSize

// AppendLines adds an address in each cache line of items, or of their start if they are many. It reads none.
func AppendLines[T any](lines []unsafe.Pointer, items []T) []unsafe.Pointer {
	start := unsafe.Pointer(unsafe.SliceData(items))
	size := min(uintptr(len(items))*unsafe.Sizeof(items[0]), mostBytes)
	for offset := uintptr(0); offset < size; offset += lineSize - (uintptr(start)+offset)%lineSize {
		lines = append(lines, unsafe.Add(start, offset))
	}
	return lines
}
