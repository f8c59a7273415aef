package dataplane

import "github.com/bricks/bricks/internal/dataplane/tables"

// Tables is the former name of [tables.Tables].
type Tables = tables.Tables

// NewTables is the former name of [tables.New].
var NewTables = tables.New
