// Command epcsim builds labs, sends checked traffic and drills failures.
package main

import (
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/epcsim"
	"github.com/bricks/bricks/internal/testbed/lab"
)

func main() {
	lab.EnterSandbox()
	cli.Main(epcsim.Command())
}
