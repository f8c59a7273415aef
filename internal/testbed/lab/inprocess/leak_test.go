package inprocess

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// The check covers the whole process and ignores no goroutine, so this package must have no parallel tests.
func TestAStoppedClusterLeavesNoGoroutine(t *testing.T) {
	// The context outlives the check, so that a goroutine that only waits for it counts as a leak.
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	defer cancel()
	defer goleak.VerifyNone(t)
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}

	cluster, err := Up(ctx, lab.Options{Nodes: 3, Settings: map[string]string{"shards": "4"}}, zerolog.Nop())
	check(err)
	defer func() { check(cluster.Down()) }()

	const sessions = 20 // of each kind
	operator, err := lab.Connect(cluster)
	check(err)
	defer operator.Close()
	for i := range sessions {
		session := &api.Session{Ue: []string{fmt.Sprint("100.126.0.", i+1)}, Ran: "198.18.1.2", DownlinkTeid: 1}
		_, err := operator.AddSession(ctx, &api.AddSessionRequest{RequestId: fmt.Sprint("add ", i), Session: session})
		check(err)
	}
	overPFCP := sim.PFCPOptions{Gateway: lab.PFCP, Attempts: 60}
	load, err := sim.NewLoad(ctx, cluster, sim.Options{Sessions: sessions, Size: "64", Family: "mixed", PFCP: overPFCP})
	check(err)
	defer func() { check(load.Close(false)) }()
	if tally := load.Sweep(ctx); tally.Delivered == 0 {
		t.Errorf("no packet was delivered: %+v", tally)
	}
	status, err := operator.Await(ctx, func(s *api.Status) bool { return s.Sessions == 2*sessions && s.GetPfcp().GetNode() != "" })
	check(err)

	// The node that has the PFCP address runs the most goroutines, and another node must take over from it.
	victim := status.Pfcp.Node
	check(cluster.Kill(victim))
	_, err = operator.Await(ctx, func(s *api.Status) bool {
		return s.GetPfcp().GetNode() != "" && s.GetPfcp().GetNode() != victim
	})
	check(err)
	check(cluster.Start(ctx, victim))
	_, err = operator.Await(ctx, func(s *api.Status) bool { return s.Healthy && s.Sessions == 2*sessions })
	check(err)
}
