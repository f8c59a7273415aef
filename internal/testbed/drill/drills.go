package drill

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// All lists the drills.
var All = []Drill{
	{
		Name:       "kill",
		Summary:    "SIGKILL one node, and start it again once the others have made up for it",
		bystanders: true,
		run:        killAndReturn,
	},
	{
		Name:       "kill-leader",
		Summary:    "SIGKILL the node that leads the most shards",
		bystanders: true,
		prepare:    chooseLeader,
		run:        killAndReturn,
	},
	{Name: "kill-pfcp", Summary: "SIGKILL each node in turn, under an SMF", overPFCP: true, run: killUnderSMF},
	{Name: "freeze", Summary: "SIGSTOP one node, and let it run on later", needsLab: true, run: freeze},
	{Name: "isolate", Summary: "Cut all links of one node", run: isolate},
	cable("cut-interconnect", "Cut one node's interconnect", lab.Cut, lab.Interconnect),
	cable("cut-control", "Cut one node's control link", lab.Cut, lab.Control),
	cable("cut-one-way", "Let one node send on the interconnect, but not receive", lab.Deaf, lab.Interconnect),
	cable("link-down", "Unplug one node's access link", lab.Unplugged, lab.Access),
	{Name: "split", Summary: "Split the interconnect and the control network, half against half", needsLab: true, minNodes: 4, run: split},
	{Name: "flap", Summary: "Cut and mend one node's links, again and again", run: flap},
	{Name: "power-loss", Summary: "SIGKILL every node, and start them all", minNodes: 2, run: powerLoss},
	{Name: "wiped-disk", Summary: "Kill one node, and start it with an empty disk", needsLab: true, run: wipedDisk},
	{Name: "full-disk", Summary: "Fill one node's disk", needsLab: true, prepare: shrinkDisk, run: fullDisk},
	{Name: "corrupt-snapshot", Summary: "Damage a stopped node's snapshot", needsLab: true, run: corruptSnapshot},
	{Name: "move", Summary: "Move sessions from node to node", Lossless: true, minNodes: 2, noChurn: true, run: move},
	{Name: "drain", Summary: "Drain one node, and resume it", Lossless: true, run: drain},
	{Name: "rolling-restart", Summary: "Stop and start each node in turn", Lossless: true, needsLab: true, run: rollingRestart},
	{Name: "grow", Summary: "Add a node, and remove it again", Lossless: true, needsLab: true, run: grow},
	{
		Name:     "shrink",
		Summary:  "Remove the last node, and add it again",
		Lossless: true,
		needsLab: true,
		minNodes: 4,
		prepare:  chooseLast,
		run:      shrink,
	},
}

func (e *exercise) kill(name string) {
	e.act(func() error { return e.testbed.Kill(name) }, "kill %s", name)
}

func (e *exercise) stop(name string) {
	e.act(func() error { return e.lab.Signal(name, unix.SIGTERM) }, "stop %s", name)
}

func (e *exercise) start(name string) {
	e.act(func() error { return e.testbed.Start(e.ctx, name) }, "start %s", name)
	e.note("%s forwards", name)
}

func (e *exercise) wipe(name string) {
	e.act(func() error { return os.RemoveAll(e.lab.DataDir(name)) }, "wipe the disk of %s", name)
}

func killAndReturn(e *exercise) {
	e.kill(e.victim)
	e.awaitRepair()
	e.start(e.victim)
}

func chooseLeader(e *exercise) {
	leads := map[string]int{}
	for _, shard := range e.awaitHealthy().GetShards() {
		leads[shard.Leader]++
	}
	e.choose(slices.MaxFunc(e.testbed.Nodes(), func(a, b string) int { return leads[a] - leads[b] }))
}

func freeze(e *exercise) {
	e.act(func() error { return e.lab.Signal(e.victim, unix.SIGSTOP) }, "freeze %s", e.victim)
	e.awaitRepair()
	e.note("let %s run on", e.victim)
	e.undo(e.lab.Signal(e.victim, unix.SIGCONT))
}

// undo records the outcome of a step that is taken even after a failure.
func (e *exercise) undo(err error) { e.err = errors.Join(e.err, err) }

func isolate(e *exercise) {
	e.act(func() error { return e.testbed.Isolate(e.victim) }, "isolate %s", e.victim)
	e.awaitRepair()
	e.note("heal %s", e.victim)
	e.undo(e.testbed.Heal(e.victim))
}

func cable(name, summary string, wiring lab.Wiring, link lab.Link) Drill {
	return Drill{Name: name, Summary: summary, needsLab: true, run: func(e *exercise) {
		e.act(func() error { return e.lab.Patch(e.victim, wiring, link) }, "break the %s link of %s", link, e.victim)
		e.awaitRepair()
		e.note("mend it")
		e.undo(e.lab.Heal(e.victim))
	}}
}

func split(e *exercise) {
	nodes := e.testbed.Nodes()
	far := nodes[len(nodes)-len(nodes)/2:]
	e.act(func() (err error) {
		for _, name := range far {
			err = errors.Join(err, e.lab.Patch(name, lab.Split, lab.Interconnect, lab.Control))
		}
		return err
	}, "split off %s", strings.Join(far, " and "))
	e.await("the split is seen", func(s *api.Status) bool { return !s.Healthy })
	e.hold(3 * time.Second) // longer than any leader waits for a node
	e.note("join the halves")
	for _, name := range far {
		e.undo(e.lab.Heal(name))
	}
}

func flap(e *exercise) {
	// From too short to notice, to long enough for the leaders to go on without it.
	for _, ms := range []time.Duration{10, 40, 150, 20, 700, 2500, 60} {
		e.act(func() error { return e.testbed.Isolate(e.victim) }, "isolate %s for %d ms", e.victim, ms)
		e.hold(ms * time.Millisecond)
		e.undo(e.testbed.Heal(e.victim))
		e.steady()
	}
}

func powerLoss(e *exercise) {
	everyNode := func(step func(name string) error) func() error {
		return func() error {
			var steps errgroup.Group
			for _, name := range e.testbed.Nodes() {
				steps.Go(func() error { return step(name) })
			}
			return steps.Wait()
		}
	}
	e.act(everyNode(e.testbed.Kill), "kill every node")
	e.act(everyNode(func(name string) error { return e.testbed.Start(e.ctx, name) }), "start every node")
	e.note("every node forwards")
}

func wipedDisk(e *exercise) {
	e.kill(e.victim)
	e.wipe(e.victim)
	e.start(e.victim)
}

func shrinkDisk(e *exercise) {
	e.stop(e.victim)
	e.do(func() error { return e.lab.ShrinkDisk(e.victim, e.options.Traffic.Sessions) })
	e.start(e.victim)
	e.awaitHealthy()
}

func fullDisk(e *exercise) {
	e.act(func() error { return e.lab.FillDisk(e.victim) }, "fill the disk of %s", e.victim)
	// The log reuses its own free pages first, so it takes writes to notice.
	status := e.await(e.victim+" reports its disk", func(s *api.Status) bool {
		e.do(func() error { return sim.Scribble(e.ctx, e.witness) })
		return e.err != nil || s.Node(e.victim).GetState() == api.StateFaulty
	})
	e.note("%s says: %s", e.victim, status.Node(e.victim).GetDetail())
	e.awaitRepair()
	e.stop(e.victim)
	e.act(func() error { return e.lab.RestoreDisk(e.victim) }, "make room")
	e.start(e.victim)
}

func corruptSnapshot(e *exercise) {
	e.stop(e.victim) // which takes snapshots
	e.act(func() error {
		files, _ := filepath.Glob(filepath.Join(e.lab.DataDir(e.victim), "shard-*", "snapshots", "*", "state.bin"))
		if len(files) == 0 {
			return fmt.Errorf("%s has no snapshot", e.victim)
		}
		content, err := os.ReadFile(files[0])
		if err != nil {
			return err
		}
		content[len(content)/2] ^= 1
		return os.WriteFile(files[0], content, 0o600)
	}, "flip a bit in a snapshot of %s", e.victim)
	e.do(func() error {
		err := e.lab.Start(e.ctx, e.victim)
		if err == nil || !strings.Contains(err.Error(), "damaged") {
			return errors.Join(fmt.Errorf("%s did not refuse its damaged snapshot", e.victim), err)
		}
		e.note("%v", err)
		return nil
	})
	e.wipe(e.victim)
	e.start(e.victim)
}

func move(e *exercise) {
	const most = 20_000
	ids, nodes := e.ids[:min(len(e.ids), most)], e.testbed.Nodes()
	for round := range nodes {
		e.act(func() error {
			return e.witness.Bulk(e.ctx, len(ids), func(i int) *api.Write {
				return &api.Write{Kind: &api.Write_Update{Update: &api.UpdateSessionRequest{
					Session: &api.Session{
						Id:   ids[i],
						Node: nodes[(i/7+round)%len(nodes)],
					},
					UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"node"}},
				}}}
			}, func(_ int, result *api.WriteResult) error { return client.Err(result) })
		}, "move %d sessions", len(ids))
	}
}

func (e *exercise) change(change api.ChangeNodeRequest_Change, name, goal string) {
	e.act(func() error {
		ctx, cancel := context.WithTimeout(e.ctx, patience)
		defer cancel()
		_, err := e.witness.ChangeNode(ctx, &api.ChangeNodeRequest{Change: change, Name: name, Address: lab.PeerAddress(name)})
		return err
	}, "%s %s", strings.ToLower(strings.TrimPrefix(change.String(), "CHANGE_")), name)
	status := e.await("the change is complete", func(s *api.Status) bool { return s.Node(name).GetState() == goal && s.Redundant })
	var shares []string
	for _, node := range status.GetNodes() {
		shares = append(shares, fmt.Sprintf("%s %d", node.Name, node.Sessions))
	}
	e.reachedRedundancy()
	e.note("sessions: %s", strings.Join(shares, ", "))
}

func drain(e *exercise) {
	e.change(api.ChangeNodeRequest_CHANGE_DRAIN, e.victim, api.StateDrained)
	// A drained node must be safe to switch off.
	e.steady()
	e.kill(e.victim)
	e.steady()
	e.start(e.victim)
	e.change(api.ChangeNodeRequest_CHANGE_RESUME, e.victim, api.StateServing)
}

func rollingRestart(e *exercise) {
	for _, name := range e.testbed.Nodes() {
		e.stop(name)
		e.start(name)
		e.awaitHealthy()
	}
}

func (e *exercise) addNode() (name string) {
	e.do(func() (err error) {
		if name, err = e.lab.AddMachine(); err == nil {
			_, err = e.lab.Launch(name)
		}
		return err
	})
	e.change(api.ChangeNodeRequest_CHANGE_ADD, name, api.StateServing)
	e.awaitHealthy()
	e.act(func() error { return e.lab.Route(e.lab.Nodes()) }, "give the router a next hop at %s", name)
	e.steady()
	return name
}

func (e *exercise) removeNode(name string) {
	e.act(func() error {
		return e.lab.Route(slices.DeleteFunc(e.lab.Nodes(), func(other string) bool { return other == name }))
	}, "take the router's next hop at %s away", name)
	e.change(api.ChangeNodeRequest_CHANGE_REMOVE, name, "")
	e.do(func() error { return e.lab.RemoveMachine(name) })
	e.steady()
}

func grow(e *exercise) { e.removeNode(e.addNode()) }

func chooseLast(e *exercise) {
	nodes := e.testbed.Nodes()
	e.choose(nodes[len(nodes)-1])
}

func shrink(e *exercise) {
	e.removeNode(e.victim)
	e.addNode()
}
