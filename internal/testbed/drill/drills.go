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

// All lists the drills. Each harms or operates on one node, its victim, unless its summary says otherwise.
// Its steps are a function below, in which a step does nothing once an earlier step has failed.
var All = []Drill{
	{
		Name:            "kill",
		Summary:         "SIGKILL one node, and start it again once the others have made up for it",
		checkBystanders: true,
		run:             killAndRestart,
	},
	{
		Name:            "kill-leader",
		Summary:         "SIGKILL the node that leads the most shards",
		checkBystanders: true,
		prepare:         chooseLeader,
		run:             killAndRestart,
	},
	{Name: "kill-pfcp", Summary: "SIGKILL each node in turn, under an SMF", overPFCP: true, run: killUnderSMF},
	{Name: "freeze", Summary: "SIGSTOP one node, and let it run on later", needsLab: true, run: freeze},
	{Name: "isolate", Summary: "Cut all links of one node", run: isolate},
	linkFaultDrill("cut-interconnect", "Cut one node's interconnect", lab.Cut, lab.Interconnect),
	linkFaultDrill("cut-control", "Cut one node's control link", lab.Cut, lab.Control),
	linkFaultDrill("cut-one-way", "Let one node send on the interconnect, but not receive", lab.SendOnly, lab.Interconnect),
	linkFaultDrill("link-down", "Unplug one node's access link", lab.Unplugged, lab.Access),
	{Name: "split", Summary: "Split the interconnect and the control network, half against half", needsLab: true, minNodes: 4, run: split},
	{Name: "flap", Summary: "Cut and mend one node's links, again and again", run: flap},
	{Name: "power-loss", Summary: "SIGKILL every node, and start them all", minNodes: 2, run: powerLoss},
	{Name: "wiped-disk", Summary: "Kill one node, and start it with an empty disk", needsLab: true, run: wipedDisk},
	{Name: "full-disk", Summary: "Fill one node's disk", needsLab: true, prepare: shrinkDisk, run: fullDisk},
	{Name: "corrupt-snapshot", Summary: "Damage a stopped node's snapshot", needsLab: true, run: corruptSnapshot},
	{Name: "move", Summary: "Move sessions from node to node", Lossless: true, minNodes: 2, fixedSessions: true, run: move},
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

// kill ends a node with no warning, as a crash would.
func (e *execution) kill(name string) {
	e.logAndDo(func() error { return e.testbed.Kill(name) }, "kill %s", name)
}

// stop ends a node gracefully.
func (e *execution) stop(name string) {
	e.logAndDo(func() error { return e.lab.Signal(name, unix.SIGTERM) }, "stop %s", name)
}

// start restarts a node, and waits until it forwards.
func (e *execution) start(name string) {
	e.logAndDo(func() error { return e.testbed.Start(e.ctx, name) }, "start %s", name)
	e.logEvent("%s forwards", name)
}

// wipe deletes a stopped node's data directory.
func (e *execution) wipe(name string) {
	e.logAndDo(func() error { return os.RemoveAll(e.lab.DataDir(name)) }, "wipe the disk of %s", name)
}

func killAndRestart(e *execution) {
	e.kill(e.victim)
	e.awaitRepair()
	e.start(e.victim)
}

// chooseLeader makes the victim the node that leads the most shards, the raft groups that store the sessions.
func chooseLeader(e *execution) {
	leads := map[string]int{}
	for _, shard := range e.awaitHealthy().GetShards() {
		leads[shard.Leader]++
	}
	e.setVictim(slices.MaxFunc(e.testbed.Nodes(), func(a, b string) int { return leads[a] - leads[b] }))
}

// freeze suspends the victim until the other nodes have replaced it. It then runs on with stale state.
func freeze(e *execution) {
	e.logAndDo(func() error { return e.lab.Signal(e.victim, unix.SIGSTOP) }, "freeze %s", e.victim)
	e.awaitRepair()
	e.logEvent("let %s run on", e.victim)
	e.recordCleanup(e.lab.Signal(e.victim, unix.SIGCONT))
}

// recordCleanup keeps the error of a step that undoes a fault. Such a step is taken even after a failure.
func (e *execution) recordCleanup(err error) { e.err = errors.Join(e.err, err) }

// isolate cuts all the victim's links until the other nodes have replaced it.
func isolate(e *execution) {
	e.logAndDo(func() error { return e.testbed.Isolate(e.victim) }, "isolate %s", e.victim)
	e.awaitRepair()
	e.logEvent("heal %s", e.victim)
	e.recordCleanup(e.testbed.Heal(e.victim))
}

// linkFaultDrill returns a drill that breaks one of the victim's links, and mends it once the cluster has recovered.
func linkFaultDrill(name, summary string, state lab.CableState, link lab.Link) Drill {
	return Drill{Name: name, Summary: summary, needsLab: true, run: func(e *execution) {
		e.logAndDo(func() error { return e.lab.SetCableState(e.victim, state, link) }, "break the %s link of %s", link, e.victim)
		e.awaitRepair()
		e.logEvent("mend it")
		e.recordCleanup(e.lab.Heal(e.victim))
	}}
}

// split separates the last half of the nodes from the rest, on the interconnect and the control network.
func split(e *execution) {
	nodes := e.testbed.Nodes()
	far := nodes[len(nodes)-len(nodes)/2:]
	e.logAndDo(func() (err error) {
		for _, name := range far {
			err = errors.Join(err, e.lab.SetCableState(name, lab.Split, lab.Interconnect, lab.Control))
		}
		return err
	}, "split off %s", strings.Join(far, " and "))
	e.await("the split is seen", func(s *api.Status) bool { return !s.Healthy })
	e.sleep(3 * time.Second) // longer than any leader waits for a node
	e.logEvent("join the halves")
	for _, name := range far {
		e.recordCleanup(e.lab.Heal(name))
	}
}

// flap cuts and mends all the victim's links, for various lengths of time.
func flap(e *execution) {
	// The cuts range from too short to notice, to long enough for the raft leaders to go on without the victim.
	for _, ms := range []time.Duration{10, 40, 150, 20, 700, 2500, 60} {
		e.logAndDo(func() error { return e.testbed.Isolate(e.victim) }, "isolate %s for %d ms", e.victim, ms)
		e.sleep(ms * time.Millisecond)
		e.recordCleanup(e.testbed.Heal(e.victim))
		e.letTrafficRun()
	}
}

// powerLoss kills all nodes at once, and starts them again from their disks.
func powerLoss(e *execution) {
	everyNode := func(step func(name string) error) func() error {
		return func() error {
			var steps errgroup.Group
			for _, name := range e.testbed.Nodes() {
				steps.Go(func() error { return step(name) })
			}
			return steps.Wait()
		}
	}
	e.logAndDo(everyNode(e.testbed.Kill), "kill every node")
	e.logAndDo(everyNode(func(name string) error { return e.testbed.Start(e.ctx, name) }), "start every node")
	e.logEvent("every node forwards")
}

func wipedDisk(e *execution) {
	e.kill(e.victim)
	e.wipe(e.victim)
	e.start(e.victim)
}

// shrinkDisk restarts the victim on a file system small enough for fullDisk to fill.
func shrinkDisk(e *execution) {
	e.stop(e.victim)
	e.do(func() error { return e.lab.ShrinkDisk(e.victim, e.options.Traffic.Sessions) })
	e.start(e.victim)
	e.awaitHealthy()
}

// fullDisk fills the victim's disk until it reports the fault, and then restarts it with room.
func fullDisk(e *execution) {
	e.logAndDo(func() error { return e.lab.FillDisk(e.victim) }, "fill the disk of %s", e.victim)
	status := e.writeUntilFaulty()
	e.logEvent("%s says: %s", e.victim, status.Node(e.victim).GetDetail())
	e.awaitRepair()
	e.stop(e.victim)
	e.logAndDo(func() error { return e.lab.RestoreDisk(e.victim) }, "make room")
	e.start(e.victim)
}

// writeUntilFaulty adds and deletes sessions until the victim reports a fault, and returns that status.
// A raft log reuses its own free pages first, so a node notices a full disk only after more writes.
func (e *execution) writeUntilFaulty() (status *api.Status) {
	e.do(func() (err error) {
		ctx, cancel := context.WithTimeout(e.ctx, waitTimeout)
		defer cancel()
		anyStatus := func(*api.Status) bool { return true }
		for status.Node(e.victim).GetState() != api.StateFaulty {
			status, err = e.observer.Await(ctx, anyStatus)
			if err != nil {
				return fmt.Errorf("until %s reports its disk: %w", e.victim, err)
			}
			if err := sim.GrowRaftLogs(e.ctx, e.observer); err != nil {
				return err
			}
		}
		return nil
	})
	return status
}

// corruptSnapshot damages a raft snapshot of the stopped victim. The victim must refuse to start,
// and must rejoin once its disk is wiped.
func corruptSnapshot(e *execution) {
	e.stop(e.victim) // a node takes snapshots when it stops gracefully
	e.logAndDo(func() error {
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
		e.logEvent("%v", err)
		return nil
	})
	e.wipe(e.victim)
	e.start(e.victim)
}

// move spreads up to 20,000 sessions over the nodes, and shifts them by one node in each round.
func move(e *execution) {
	const most = 20_000
	// Sessions go to the nodes in runs. The run's length shares no factor with the cycles (3, 4 and 8) in which
	// subscribers get their QFI, base station and IP family, so every node gets sessions of every kind.
	const runLength = 7
	ids, nodes := e.ids[:min(len(e.ids), most)], e.testbed.Nodes()
	for round := range nodes {
		e.logAndDo(func() error {
			return e.observer.Bulk(e.ctx, len(ids), func(i int) *api.Write {
				return &api.Write{Kind: &api.Write_Update{Update: &api.UpdateSessionRequest{
					Session: &api.Session{
						Id:   ids[i],
						Node: nodes[(i/runLength+round)%len(nodes)],
					},
					UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"node"}},
				}}}
			}, func(_ int, result *api.WriteResult) error { return client.Err(result) })
		}, "move %d sessions", len(ids))
	}
}

// changeNode adds, drains, resumes or removes a node. It waits until the cluster is redundant
// and the node's state is goal, which is empty for a removed node.
func (e *execution) changeNode(change api.ChangeNodeRequest_Change, name, goal string) {
	e.logAndDo(func() error {
		ctx, cancel := context.WithTimeout(e.ctx, waitTimeout)
		defer cancel()
		_, err := e.observer.ChangeNode(ctx, &api.ChangeNodeRequest{Change: change, Name: name, Address: lab.PeerAddress(name)})
		return err
	}, "%s %s", strings.ToLower(strings.TrimPrefix(change.String(), "CHANGE_")), name)
	status := e.await("the change is complete", func(s *api.Status) bool { return s.Node(name).GetState() == goal && s.Redundant })
	var shares []string
	for _, node := range status.GetNodes() {
		shares = append(shares, fmt.Sprintf("%s %d", node.Name, node.Sessions))
	}
	e.recordRedundancy()
	e.logEvent("sessions: %s", strings.Join(shares, ", "))
}

// drain moves all work off the victim, restarts it, and gives it its work back.
func drain(e *execution) {
	e.changeNode(api.ChangeNodeRequest_CHANGE_DRAIN, e.victim, api.StateDrained)
	// A drained node must be safe to switch off.
	e.letTrafficRun()
	e.kill(e.victim)
	e.letTrafficRun()
	e.start(e.victim)
	e.changeNode(api.ChangeNodeRequest_CHANGE_RESUME, e.victim, api.StateServing)
}

func rollingRestart(e *execution) {
	for _, name := range e.testbed.Nodes() {
		e.stop(name)
		e.start(name)
		e.awaitHealthy()
	}
}

// addNode starts a node on a new machine, admits it to the cluster, and routes traffic to it.
func (e *execution) addNode() (name string) {
	e.do(func() (err error) {
		name, err = e.lab.AddMachine()
		if err == nil {
			_, err = e.lab.Launch(name)
		}
		return err
	})
	e.changeNode(api.ChangeNodeRequest_CHANGE_ADD, name, api.StateServing)
	e.awaitHealthy()
	e.logAndDo(func() error { return e.lab.Route(e.lab.Nodes()) }, "give the router a next hop at %s", name)
	e.letTrafficRun()
	return name
}

// removeNode undoes addNode, in reverse order.
func (e *execution) removeNode(name string) {
	e.logAndDo(func() error {
		return e.lab.Route(slices.DeleteFunc(e.lab.Nodes(), func(other string) bool { return other == name }))
	}, "take the router's next hop at %s away", name)
	e.changeNode(api.ChangeNodeRequest_CHANGE_REMOVE, name, "")
	e.do(func() error { return e.lab.RemoveMachine(name) })
	e.letTrafficRun()
}

func grow(e *execution) { e.removeNode(e.addNode()) }

// chooseLast makes the last node the victim.
func chooseLast(e *execution) {
	nodes := e.testbed.Nodes()
	e.setVictim(nodes[len(nodes)-1])
}

// shrink removes the victim from the cluster, and then adds a node in its place.
func shrink(e *execution) {
	e.removeNode(e.victim)
	e.addNode()
}
