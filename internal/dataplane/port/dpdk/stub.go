//go:build !dpdk

package dpdk

import "github.com/bricks/bricks/internal/dataplane/port"

// Built reports whether this binary has DPDK.
const Built = false

// Open returns ErrNotBuilt.
func Open(port.Config, []string) (port.Driver, error) { return nil, ErrNotBuilt }

// StartEAL returns ErrNotBuilt.
func StartEAL([]string) error { return ErrNotBuilt }
