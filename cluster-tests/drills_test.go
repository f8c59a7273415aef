package clustertests

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/drill"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

func TestEveryDrill(t *testing.T) {
	l := upLab(t, "--set", "repair_after=1s")
	for _, d := range drill.All {
		passed := t.Run(d.Name, func(t *testing.T) {
			page := filepath.Join(t.TempDir(), "report.html")
			report := decode[drill.Report](
				l.in(t).epcsim("drill", d.Name, "--sessions", "400", "--rate", "2000", "-o", "json", "--html", page),
			)
			html, err := os.ReadFile(page)
			check(t, err)
			if !report.Passed || report.Afterwards.Delivered != 800 || !strings.Contains(string(html), "<polyline") {
				t.Errorf("%+v", report)
			}
			t.Logf("outage %d ms, %d of %d packets lost", report.OutageMS, report.Lost, report.Sent)
		})
		if !passed {
			return // the lab may be in any state
		}
	}
	await(t, connect(t, l), func(s *api.Status) bool {
		leads, replicas := map[string]int{}, map[string]int{}
		for _, shard := range s.Shards {
			leads[shard.Leader]++
			for _, name := range shard.Replicas {
				replicas[name]++
			}
		}
		return !slices.ContainsFunc(l.Nodes(), func(name string) bool { return leads[name] != 2 || replicas[name] != 6 })
	})
}

func TestDrillsUnderTheRaceDetector(t *testing.T) {
	c := upCluster(
		t,
		lab.Options{
			Workers:  2,
			Settings: map[string]string{"repair_after": "1s", "slots_per_node": "3", "shards": "4", "downlink_key": "flow"},
		},
	)
	for _, name := range []string{"kill", "move", "drain"} {
		d, err := drill.Find(name)
		check(t, err)
		report, err := d.Run(
			bounded(t),
			c.Cluster,
			drill.Options{Traffic: sim.Options{Sessions: 100, Rate: 300, Size: "576", Churn: 20, Family: "mixed"}},
		)
		check(t, err)
		if !report.Passed {
			t.Errorf("%s: %q", name, report.Failures)
		}
	}
}

func TestWithoutStandbysOnlyTheDeadNodesSessionsStop(t *testing.T) {
	c := upCluster(t, lab.Options{Settings: map[string]string{"standby": "false", "repair_after": "1h"}})
	load, err := sim.NewLoad(bounded(t), c.Cluster, sim.Options{Sessions: 200, Size: "64", Family: "ipv4"})
	check(t, err)
	defer func() { check(t, load.Close(false)) }()
	// Each node's FIB has the two keys of its own sessions, and no others.
	before := await(t, c.Client, (*api.Status).GetHealthy)
	for _, node := range before.Nodes {
		if node.FibEntries != 2*node.Sessions || node.StandbySessions != 0 || node.Sessions == 0 {
			t.Errorf("%v", node)
		}
	}
	check(t, c.Kill("n2"))
	await(t, c.Client, func(s *api.Status) bool { return len(s.Node("n3").StandsInFor) > 0 })
	if tally := load.Sweep(bounded(t)); tally.Lost != 2*before.Node("n2").Sessions || tally.Wrong != 0 {
		t.Errorf("%+v, and n2 had %d sessions", tally, before.Node("n2").Sessions)
	}
}

func TestSessionsSurviveSnapshotsAndTheDeathOfEveryNode(t *testing.T) {
	l := upLab(t, "--set", "shards=1")
	l.epcsim("run", "--sessions", "60000", "--duration", "100ms", "--keep").ok()
	cluster := connect(t, l)
	await(t, cluster, func(s *api.Status) bool {
		snapshots, _ := filepath.Glob(filepath.Join(l.DataDir("n1"), "shard-0", "snapshots", "*[0-9]", "state.bin"))
		return s.Healthy && len(snapshots) > 0
	})
	l.bricksctl("session", "import", "../examples/sessions.csv").ok()
	before := stored(t, cluster)
	for _, node := range l.Nodes() {
		l.epcsim("lab", "kill", node).ok()
	}
	var starts errgroup.Group
	for _, node := range l.Nodes() {
		starts.Go(func() error { return l.Start(bounded(t), node) })
	}
	check(t, starts.Wait())
	status := await(t, cluster, func(s *api.Status) bool { return s.Healthy && s.Sessions == 60003 })
	expectSame(t, stored(t, cluster), before)
	l.bricksctl("verify").ok()
	// With standbys, a node holds its own quarter of the keys, and one more.
	for _, node := range status.Nodes {
		if node.FibEntries < 59_000 || node.FibEntries > 61_000 {
			t.Errorf("%s holds %d of 120,007 keys", node.Name, node.FibEntries)
		}
	}
}

func TestANewMachineReplacesADeadNode(t *testing.T) {
	l := upLab(t)
	l.epcsim("run", "--sessions", "100", "--duration", "100ms", "--keep").ok()
	const moved = "198.19.0.12:7411"
	l.bricksctl("node", "replace", "n2", "--address", moved, "--wait", "0").fails("n2 is serving")
	l.epcsim("lab", "kill", "n2").ok()
	cluster := connect(t, l)
	await(t, cluster, func(s *api.Status) bool { return s.Node("n4").Sessions > 40 && s.Node("n1").Sessions > 0 })

	path := filepath.Join(filepath.Dir(l.DataDir("n2")), "node.yaml")
	config, err := os.ReadFile(path)
	check(
		t,
		errors.Join(
			err,
			os.RemoveAll(l.DataDir("n2")),
			os.WriteFile(path, bytes.Replace(config, []byte(lab.PeerAddress("n2")), []byte(moved), 1), 0o600),
		),
	)
	_, err = l.Launch("n2")
	check(t, err)
	await(t, cluster, func(*api.Status) bool {
		return strings.Contains(
			l.bricksctl("-s", lab.APIAddress("n2"), "--timeout", "200ms", "status").stderr,
			"run `bricksctl node replace n2 --address "+moved,
		)
	})
	l.bricksctl("node", "replace", "n2", "--address", moved).ok()
	if n2 := await(t, cluster, (*api.Status).GetHealthy).Node("n2"); n2.Address != moved || n2.Sessions+n2.StandbySessions == 0 {
		t.Errorf("%v", n2)
	}
	l.bricksctl("verify").ok()
}
