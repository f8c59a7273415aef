// Command bricksctl operates a Bricks cluster.
package main

import (
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/bricksctl"
)

func main() { cli.Main(bricksctl.Command(nil)) }
