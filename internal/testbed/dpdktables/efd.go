//go:build dpdk

package dpdktables

/*
#include <rte_common.h>
#include <rte_efd.h>
#include "sizes.h"

// efd_set sets count keys, and returns how many of them the table refused.
static size_t efd_set(struct rte_efd_table *table, const uint8_t *keys, const uint8_t *values, size_t count) {
	size_t failed = 0;
	for (size_t i = 0; i < count; i++)
		failed += rte_efd_update(table, 0, keys + i * KEY_SIZE, values[i]) == RTE_EFD_UPDATE_FAILED;
	return failed;
}

// efd_lookup looks count keys up in bursts.
static void efd_lookup(struct rte_efd_table *table, const uint8_t *keys, uint8_t *values, size_t count) {
	const void *burst[BURST];
	for (size_t at = 0; at < count; at += BURST) {
		int n = RTE_MIN(count - at, (size_t)BURST);
		for (int i = 0; i < n; i++)
			burst[i] = keys + (at + i) * KEY_SIZE;
		rte_efd_lookup_bulk(table, 0, n, burst, values + at);
	}
}
*/
import "C"

import (
	"errors"
	"math/bits"
)

// efdTable is a [Table] in rte_efd, the baseline for the table that finds a packet's node.
type efdTable struct {
	table    *C.struct_rte_efd_table
	capacity int // in keys
}

// NewEFD returns an empty rte_efd table with room for the given number of keys. The Elastic Flow Distributor
// is DPDK's form of SetSep (Zhou et al., 2015): it stores no keys, so an unknown key gets an arbitrary value.
func NewEFD(keys int) (Table, error) {
	const onlineSocketMask, offlineSocket = 1, 0 // both of its parts are on NUMA node 0
	table := C.rte_efd_create(tableName, C.uint32_t(keys), C.KEY_SIZE, onlineSocketMask, offlineSocket)
	if table == nil {
		return nil, errors.New("rte_efd_create failed")
	}
	return efdTable{table: table, capacity: keys}, nil
}

func (t efdTable) Set(keys [][16]byte, values []uint8) int {
	cKeys, cValues, count := cArrays(keys, values)
	return int(C.efd_set(t.table, cKeys, cValues, count))
}

func (t efdTable) Lookup(keys [][16]byte, values []uint8) {
	cKeys, cValues, count := cArrays(keys, values)
	C.efd_lookup(t.table, cKeys, cValues, count)
}

// Bytes computes the size of the online table, which is the part that lookups read, as rte_efd does. The number
// of chunks is a power of two. A chunk has 64 groups of 22 keys, and a group has 32 bits for each bit of the values.
func (t efdTable) Bytes() int {
	const keysPerChunk, chunkSize = 64 * 22, 64 + 64*4*C.RTE_EFD_VALUE_NUM_BITS
	return chunkSize << bits.Len(uint((t.capacity-1)/keysPerChunk))
}

func (t efdTable) Close() { C.rte_efd_free(t.table) }
