package lab

import (
	"context"
	"errors"

	"github.com/bricks/bricks/internal/node"
)

// AddCable joins a node's machine to the switch's, by a cable that is plugged into
// no bridge. Both ends have the same name, and the node's has the address RouterMAC.
func (l *Lab) AddCable(name, device string) error {
	return l.cable(end{host: name, device: device, mac: RouterMAC}, end{host: "switch", device: device}, MTU)
}

// StartChanged is Start with a change to the node's usual configuration.
func (l *Lab) StartChanged(ctx context.Context, name string, change func(*node.Config)) error {
	config, err := l.config(name)
	if err != nil {
		return err
	}
	change(config)
	if err := errors.Join(config.Complete(), writeConfig(config, l.file(name, "node.yaml"))); err != nil {
		return err
	}
	return l.Start(ctx, name)
}
