package node

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node/statuspage"
)

// statusHandler serves the status listener: the status page, and Go's profiles under /debug/pprof/.
func (n *Node) statusHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /", statuspage.New(n.statusSnapshot))
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	return statuspage.Guard(mux)
}

// statusSnapshot gathers what the status page shows: the cluster's status or, until the node has joined, what it waits for.
func (n *Node) statusSnapshot() statuspage.Snapshot {
	snapshot := statuspage.Snapshot{Node: n.config.Name, Version: cli.Version}
	if !n.started.Load() {
		snapshot.Waiting = n.rib.Waiting()
		for _, member := range n.config.Members {
			snapshot.Expected = append(snapshot.Expected, member.Name+" at "+member.Address)
		}
		return snapshot
	}
	// GetStatus lists what it could not learn among the status's problems, so its error adds nothing.
	snapshot.Status, _ = n.controller.GetStatus(context.Background(), nil)
	snapshot.Failovers, _, _ = n.failovers.read()
	return snapshot
}
