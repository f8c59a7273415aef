//go:build !dpdk

package dpdk

import "github.com/bricks/bricks/internal/dataplane/port"

// Built reports whether this binary has DPDK.
const Built = false

// Open returns ErrNotBuilt.
func Open(port.Config, []string) (port.Driver, error) { return nil, ErrNotBuilt }

// StartBaselines returns ErrNotBuilt.
func StartBaselines(int) (hugePages bool, err error) { return false, ErrNotBuilt }

// NewEFD returns ErrNotBuilt.
func NewEFD(int) (Baseline, error) { return nil, ErrNotBuilt }

// NewHash returns ErrNotBuilt.
func NewHash(int) (Baseline, error) { return nil, ErrNotBuilt }
