//go:build dpdk

package dpdk

/*
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <rte_efd.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_malloc.h>

enum { BURST = 32, KEY = 16 };

// Without reserved huge pages DPDK's heap is shared memory, which gets no
// transparent ones. This puts private memory with the same content in its place.
// Moving huge pages there would split them, since the heap is not aligned.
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

static int use_huge_pages(void) {
	int failed = 0;
	rte_memseg_list_walk(remap, &failed);
	return !failed;
}

static size_t heap_used(void) {
	struct rte_malloc_socket_stats stats;
	return rte_malloc_get_socket_stats(0, &stats) ? 0 : stats.heap_allocsz_bytes;
}

static size_t efd_set(struct rte_efd_table *table, const uint8_t *keys, const uint8_t *values, size_t count) {
	size_t failed = 0;
	for (size_t i = 0; i < count; i++)
		failed += rte_efd_update(table, 0, keys + i * KEY, values[i]) == RTE_EFD_UPDATE_FAILED;
	return failed;
}

static void efd_lookup(struct rte_efd_table *table, const uint8_t *keys, uint8_t *values, size_t count) {
	const void *burst[BURST];
	for (size_t at = 0; at < count; at += BURST) {
		int n = RTE_MIN(count - at, (size_t)BURST);
		for (int i = 0; i < n; i++)
			burst[i] = keys + (at + i) * KEY;
		rte_efd_lookup_bulk(table, 0, n, burst, values + at);
	}
}

static struct rte_hash *hash_create(uint32_t entries) {
	return rte_hash_create(&(struct rte_hash_parameters){
		.name = "baseline", .entries = entries, .key_len = KEY, .hash_func = rte_hash_crc,
		.extra_flag = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF,
	});
}

static size_t hash_set(struct rte_hash *table, const uint8_t *keys, const uint8_t *values, size_t count) {
	size_t failed = 0;
	for (size_t i = 0; i < count; i++)
		failed += rte_hash_add_key_data(table, keys + i * KEY, (void *)(uintptr_t)values[i]) < 0;
	return failed;
}

static void hash_lookup(struct rte_hash *table, const uint8_t *keys, uint8_t *values, size_t count) {
	const void *burst[BURST];
	void *data[BURST];
	uint64_t hits;
	for (size_t at = 0; at < count; at += BURST) {
		int n = RTE_MIN(count - at, (size_t)BURST);
		for (int i = 0; i < n; i++)
			burst[i] = keys + (at + i) * KEY;
		rte_hash_lookup_bulk_data(table, burst, n, &hits, data);
		for (int i = 0; i < n; i++)
			values[at + i] = hits >> i & 1 ? (uintptr_t)data[i] : 0xff;
	}
}
*/
import "C"

import (
	"errors"
	"math/bits"
	"strconv"
)

// StartBaselines starts DPDK with memory for one baseline of the given number
// of keys at a time. It reports whether that memory is on huge pages, as our
// tables are.
func StartBaselines(keys int) (hugePages bool, err error) {
	const bytesPerKey = 96
	err = startEAL([]string{
		"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "--log-level=*:error",
		"-m", strconv.Itoa(64 + keys*bytesPerKey>>20),
		"--force-max-simd-bitwidth=128", // rte_efd's wider path returns wrong values in DPDK 22.11
	})
	return err == nil && C.use_huge_pages() != 0, err
}

func arguments(keys [][16]byte, values []uint8) (*C.uint8_t, *C.uint8_t, C.size_t) {
	return (*C.uint8_t)(&keys[0][0]), (*C.uint8_t)(&values[:len(keys)][0]), C.size_t(len(keys))
}

type efd struct {
	table *C.struct_rte_efd_table
	keys  int
}

var baselineName = C.CString("baseline")

// NewEFD returns an empty rte_efd, DPDK's SetSep, with 8-bit values.
func NewEFD(keys int) (Baseline, error) {
	table := C.rte_efd_create(baselineName, C.uint32_t(keys), 16, 1, 0)
	if table == nil {
		return nil, errors.New("rte_efd_create failed")
	}
	return efd{table, keys}, nil
}

func (e efd) Set(keys [][16]byte, values []uint8) int {
	k, v, n := arguments(keys, values)
	return int(C.efd_set(e.table, k, v, n))
}

func (e efd) Lookup(keys [][16]byte, values []uint8) {
	k, v, n := arguments(keys, values)
	C.efd_lookup(e.table, k, v, n)
}

// Bytes is the online table as rte_efd sizes it: a power of two of chunks, each
// for 64 groups of 22 keys, with 32 bits a group for each value bit.
func (e efd) Bytes() int {
	const keysPerChunk, chunkSize = 64 * 22, 64 + 64*4*C.RTE_EFD_VALUE_NUM_BITS
	return chunkSize << bits.Len(uint((e.keys-1)/keysPerChunk))
}

func (e efd) Close() { C.rte_efd_free(e.table) }

type hash struct {
	table *C.struct_rte_hash
	bytes int
}

// NewHash returns an empty rte_hash in its lock-free mode.
func NewHash(keys int) (Baseline, error) {
	before := C.heap_used()
	table := C.hash_create(C.uint32_t(keys + keys/25 + 64)) // it cannot fill completely
	if table == nil {
		return nil, errors.New("rte_hash_create failed")
	}
	return hash{table, int(C.heap_used() - before)}, nil
}

func (h hash) Set(keys [][16]byte, values []uint8) int {
	k, v, n := arguments(keys, values)
	return int(C.hash_set(h.table, k, v, n))
}

func (h hash) Lookup(keys [][16]byte, values []uint8) {
	k, v, n := arguments(keys, values)
	C.hash_lookup(h.table, k, v, n)
}

func (h hash) Bytes() int { return h.bytes }
func (h hash) Close()     { C.rte_hash_free(h.table) }
