// Command node is bricks-node under its first import path, which builds and scripts may still name.
// `go install` names a program after its folder, and epcsim and the playbooks look for bricks-node.
package main

import (
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node/command"
)

func main() { cli.Main(command.New()) }
