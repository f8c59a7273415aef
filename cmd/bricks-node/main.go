// Command bricks-node runs one node of a Bricks cluster.
package main

import (
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node/command"
)

func main() { cli.Main(command.New()) }
