//go:build dpdk

package dpdktables

/*
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <rte_memory.h>

// Without reserved huge pages, DPDK's heap is shared memory, which gets no transparent huge pages. Bricks' tables have
// them, so the comparison would be unfair. remap replaces one part of the heap by private memory with the same content.
// It copies the content back, because moving huge pages there would split them: the heap is not aligned.
static int remap(const struct rte_memseg_list *list, void *failed) {
	const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
	void *content = malloc(list->len);
	if (!content)
		return *(int *)failed = 1;
	memcpy(content, list->base_va, list->len);
	*(int *)failed |= mmap(list->base_va, list->len, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED ||
		madvise(list->base_va, list->len, MADV_HUGEPAGE);
	memcpy(list->base_va, content, list->len);
	free(content);
	return 0;
}

// use_huge_pages moves DPDK's whole heap to transparent huge pages, and returns 0 if that failed.
static int use_huge_pages(void) {
	int failed = 0;
	rte_memseg_list_walk(remap, &failed);
	return !failed;
}
*/
import "C"

import (
	"strconv"

	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
)

// Start starts DPDK, with enough memory for one table of the given number of keys at a time. A process can
// do that only once. Start reports whether the memory is on transparent huge pages, as Bricks' tables are.
func Start(keys int) (hugePages bool, err error) {
	const bytesPerKey = 96
	err = dpdk.StartEAL([]string{
		"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "--log-level=*:error",
		"-m", strconv.Itoa(64 + keys*bytesPerKey>>20),
		"--force-max-simd-bitwidth=128", // rte_efd's wider path returns wrong values in DPDK 22.11
	})
	if err != nil {
		return false, err
	}
	return C.use_huge_pages() != 0, nil
}
