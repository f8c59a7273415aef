package hugemem

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePageSize = 2 << 20

// allocate maps size zeroed bytes, and returns them with the function that unmaps them. A mapping
// of a huge page or more is aligned to one. It returns nil if the kernel refuses the mapping.
func allocate(size int) (memory unsafe.Pointer, release func()) {
	slack := 0
	if size >= hugePageSize {
		slack = hugePageSize
	}
	mapping, err := unix.Mmap(-1, 0, size+slack, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, nil
	}
	aligned := mapping
	if slack > 0 {
		aligned = mapping[-uintptr(unsafe.Pointer(&mapping[0]))%hugePageSize:][:size]
		_ = unix.Madvise(aligned, unix.MADV_HUGEPAGE) // small pages work too, only slower
	}
	return unsafe.Pointer(&aligned[0]), func() { _ = unix.Munmap(mapping) }
}
