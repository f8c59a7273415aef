//go:build !dpdk

package dpdktables

import "github.com/bricks/bricks/internal/dataplane/port/dpdk"

// Start returns dpdk.ErrNotBuilt.
func Start(int) (hugePages bool, err error) { return false, dpdk.ErrNotBuilt }

// NewEFD returns dpdk.ErrNotBuilt.
func NewEFD(int) (Table, error) { return nil, dpdk.ErrNotBuilt }

// NewHash returns dpdk.ErrNotBuilt.
func NewHash(int) (Table, error) { return nil, dpdk.ErrNotBuilt }
