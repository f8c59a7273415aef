// Command bricksctl operates a Bricks cluster.
package main

import (
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/ctl"
)

func main() { cli.Main(ctl.Command(nil)) }
