package bench

import (
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRatiosAreTakenRoundByRound(t *testing.T) {
	var samples Samples
	contender, baseline := Subject{Who: "bricks", Baseline: "dpdk"}, Subject{Who: "dpdk", Baseline: "dpdk"}
	for _, round := range [][2]float64{{2, 1}, {30, 10}, {400, 50}} {
		samples.Add(contender, round[0])
		samples.Add(baseline, round[1])
	}
	figures := samples.Figures()
	if want := (Figure{Subject: contender, Median: 30, Least: 2, Most: 400, Rounds: 3, Ratio: 3}); figures[0] != want {
		t.Errorf("got %+v, want %+v", figures[0], want)
	}
	if figures[1].Baseline != "" {
		t.Errorf("the baseline is compared with itself: %+v", figures[1])
	}
}

func TestOneWrongAnswerFailsATableBenchmark(t *testing.T) {
	options := TableOptions{Tables: TableNames, Keys: []int{1000}, ValueBits: []int{2}, FilterBits: []int{0}}
	benchmark := newTableBenchmark(options.comparisons()[0])
	benchmark.uniform.answers[500] ^= 1
	if err := benchmark.runRound(); err == nil || !strings.Contains(err.Error(), "wrong answers") {
		t.Errorf("got %v", err)
	}
}

// A forwarding trial must notice if just one of its sessions drops its packets or puts them in the wrong tunnel.
func TestOneWrongSessionFailsATrial(t *testing.T) {
	const sessions = 1000
	for ingress, breakRules := range []func(*session.Session){
		port.Access: func(s *session.Session) { s.Qers[0].UplinkClosed = true },
		port.Core:   func(s *session.Session) { s.Fars[0].Teid++ },
	} {
		tables, err := fillTables(t.Context(), sessions, open5GSSessionKind())
		if err != nil {
			t.Fatal(err)
		}
		workers, err := newMemNode(0, 1, 1, tables)
		if err != nil {
			t.Fatal(err)
		}
		cluster, ue := newMemCluster(sessions, workers...), ueAt(7)
		if _, err := cluster.measure(port.ID(ingress), 8*sessions, fullBurst); err != nil {
			t.Fatal(err)
		}
		usage := tables.TakeUsage(uint64(ue))[uint64(ue)]
		if len(usage) <= 2*session.CountersPerAccount {
			t.Errorf("the session's URR counted nothing: %v", usage)
		}

		rules := open5GSSessionKind()(ue)
		breakRules(rules)
		stored, err := rules.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		if err := tables.Install(link.Session{ID: uint64(ue), Version: 1, Slot: ue.slot(), Rules: stored}); err != nil {
			t.Fatal(err)
		}
		if _, err := cluster.runTrial(port.ID(ingress), 8*sessions, fullBurst); err == nil {
			t.Errorf("%s: the trial passed", directions[ingress])
		}
	}
}

// With four nodes, three packets in four enter at another node than their handler. Hash partitioning
// has two such steps: to the node that looks the key up, and from there to the handler.
func TestArchitecturesTakeThePapersHops(t *testing.T) {
	const sessions, tolerance = 4000, 0.07
	wantHops := map[string]float64{fullDuplication: 0.75, hashPartitioning: 1.5, scaleBricks: 0.75}
	realGPT, err := buildGPT(sessions, apiSessionKind())
	if err != nil {
		t.Fatal(err)
	}
	for _, a := range architectures(realGPT) {
		cluster, _, err := a.buildCluster(t.Context(), sessions)
		if err != nil {
			t.Fatal(err)
		}
		result, err := cluster.measure(port.Core, 20_000, fullBurst)
		hops, want := float64(result.hops)/float64(result.packets), wantHops[a.name]
		if err != nil || hops < want-tolerance || hops > want+tolerance {
			t.Errorf("%s: %.2f hops a packet, want %.2f; %v", a.name, hops, want, err)
		}
	}
}
