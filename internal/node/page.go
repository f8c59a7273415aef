package node

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node/statuspage"
)

func (n *Node) statusHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /", statuspage.New(n.snapshot))
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	return statuspage.Guard(mux)
}

func (n *Node) snapshot() statuspage.Snapshot {
	s := statuspage.Snapshot{Node: n.config.Name, Version: cli.Version}
	if !n.started.Load() {
		s.Waiting = n.rib.Waiting()
		for _, member := range n.config.Members {
			s.Expected = append(s.Expected, member.Name+" at "+member.Address)
		}
		return s
	}
	s.Status, _ = n.controller.GetStatus(context.Background(), nil) // what it cannot learn is among the problems
	s.Failovers, _, _ = n.failovers.read()
	return s
}
