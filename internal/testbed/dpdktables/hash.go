//go:build dpdk

package dpdktables

/*
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_malloc.h>
#include "sizes.h"

// heap_used returns the number of bytes that are allocated from DPDK's heap.
static size_t heap_used(void) {
	struct rte_malloc_socket_stats stats;
	return rte_malloc_get_socket_stats(0, &stats) ? 0 : stats.heap_allocsz_bytes;
}

// hash_create returns a table with CRC hashing and lock-free readers, or NULL.
static struct rte_hash *hash_create(const char *name, uint32_t entries) {
	return rte_hash_create(&(struct rte_hash_parameters){
		.name = name, .entries = entries, .key_len = KEY_SIZE, .hash_func = rte_hash_crc,
		.extra_flag = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF,
	});
}

// hash_set sets count keys, and returns how many of them the table refused. A value is stored as its key's data pointer.
static size_t hash_set(struct rte_hash *table, const uint8_t *keys, const uint8_t *values, size_t count) {
	size_t failed = 0;
	for (size_t i = 0; i < count; i++)
		failed += rte_hash_add_key_data(table, keys + i * KEY_SIZE, (void *)(uintptr_t)values[i]) < 0;
	return failed;
}

// hash_lookup looks count keys up in bursts. An unknown key gets the value 0xff.
static void hash_lookup(struct rte_hash *table, const uint8_t *keys, uint8_t *values, size_t count) {
	const void *burst[BURST];
	void *data[BURST];
	uint64_t hits;
	for (size_t at = 0; at < count; at += BURST) {
		int n = RTE_MIN(count - at, (size_t)BURST);
		for (int i = 0; i < n; i++)
			burst[i] = keys + (at + i) * KEY_SIZE;
		rte_hash_lookup_bulk_data(table, burst, n, &hits, data);
		for (int i = 0; i < n; i++)
			values[at + i] = hits >> i & 1 ? (uintptr_t)data[i] : 0xff;
	}
}
*/
import "C"

import "errors"

// hashTable is a [Table] in rte_hash, the baseline for the FIB, Bricks' table that finds a packet's session.
type hashTable struct {
	table *C.struct_rte_hash
	bytes int // what creating the table took from DPDK's heap
}

// NewHash returns an empty rte_hash table, which is DPDK's cuckoo hash table, with room for the
// given number of keys. It is in its lock-free mode, because the FIB's readers take no lock either.
func NewHash(keys int) (Table, error) {
	before := C.heap_used()
	table := C.hash_create(tableName, C.uint32_t(keys+keys/25+64)) // a cuckoo table cannot fill completely
	if table == nil {
		return nil, errors.New("rte_hash_create failed")
	}
	return hashTable{table: table, bytes: int(C.heap_used() - before)}, nil
}

func (t hashTable) Set(keys [][16]byte, values []uint8) int {
	cKeys, cValues, count := cArrays(keys, values)
	return int(C.hash_set(t.table, cKeys, cValues, count))
}

func (t hashTable) Lookup(keys [][16]byte, values []uint8) {
	cKeys, cValues, count := cArrays(keys, values)
	C.hash_lookup(t.table, cKeys, cValues, count)
}

func (t hashTable) Bytes() int { return t.bytes }
func (t hashTable) Close()     { C.rte_hash_free(t.table) }
