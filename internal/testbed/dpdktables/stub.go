//go:build !dpdk

package dpdktables

import "github.com/bricks/bricks/internal/dataplane/port/dpdk"

// This file stands in for DPDK's tables, the benchmarks' baselines, in a binary built without the tag "dpdk". Every
// function returns dpdk.ErrNotBuilt.

// Start would start DPDK, with memory for one table of the given number of keys.
func Start(int) (hugePages bool, err error) { return false, dpdk.ErrNotBuilt }

// NewEFD would return an empty rte_efd table, DPDK's counterpart of the GPT, with room for the given number of keys.
func NewEFD(int) (Table, error) { return nil, dpdk.ErrNotBuilt }

// NewHash would return an empty rte_hash table, DPDK's counterpart of the FIB, with room for the given number of keys.
func NewHash(int) (Table, error) { return nil, dpdk.ErrNotBuilt }
