package node

import "github.com/bricks/bricks/internal/node/config"

// Temporary.
type (
	Config = config.Node
	Link   = config.Link
	Links  = config.Links
	Listen = config.Listen
	Member = config.Member
	TLS    = config.TLS
)

// Temporary.
var (
	LoadConfig = config.Load
	Listeners  = config.Listeners
	Drivers    = config.Drivers
)
