//go:build !dpdk

package dpdk

import "github.com/bricks/bricks/internal/dataplane/port"

// This file stands in for the DPDK driver in a binary built without the tag "dpdk", so that its callers compile.

// Built reports whether this binary has DPDK.
const Built = false

// Open would start DPDK and open the configured devices. Without DPDK it returns ErrNotBuilt.
func Open(port.Config, []string) (port.Driver, error) { return nil, ErrNotBuilt }

// StartEAL would initialise DPDK's Environment Abstraction Layer. Without DPDK it returns ErrNotBuilt.
func StartEAL([]string) error { return ErrNotBuilt }
