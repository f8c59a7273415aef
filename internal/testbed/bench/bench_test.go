package bench

import (
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

func TestRatiosAreTakenRoundByRound(t *testing.T) {
	var sheet Sheet
	for _, round := range [][2]float64{{2, 1}, {30, 10}, {400, 50}} {
		sheet.Add(Subject{Who: "ours", Baseline: "theirs"}, round[0])
		sheet.Add(Subject{Who: "theirs", Baseline: "theirs"}, round[1])
	}
	figures := sheet.Figures()
	if want := (Figure{Subject{Who: "ours", Baseline: "theirs"}, 30, 2, 400, 3, 3, ""}); figures[0] != want || figures[1].Baseline != "" {
		t.Errorf("%+v", figures)
	}
}

func TestWrongAnswersFailATableRace(t *testing.T) {
	race := newTableRace(TableOptions{Tables: TableNames, Keys: []int{1000}, ValueBits: []int{2}, FilterBits: []int{0}}.heats()[0])
	race.answers[500] ^= 1
	if err := race.round(); err == nil || !strings.Contains(err.Error(), "wrong answers") {
		t.Errorf("got %v", err)
	}
}

func TestOneWrongSessionFailsATrial(t *testing.T) {
	const sessions = 1000
	for id, spoil := range []func(*session.Session){
		port.Access: func(s *session.Session) { s.Qers[0].UplinkClosed = true },
		port.Core:   func(s *session.Session) { s.Fars[0].Teid++ },
	} {
		tables, err := fillTables(t.Context(), sessions, open5GSShape())
		if err != nil {
			t.Fatal(err)
		}
		stations, err := newStations(0, 1, 1, tables)
		if err != nil {
			t.Fatal(err)
		}
		r, victim := newRig(sessions, stations...), subscriberOf(7)
		if _, err := r.measure(port.ID(id), 8*sessions, backlog); err != nil {
			t.Fatal(err)
		}
		if usage := tables.TakeCollected(uint64(victim))[uint64(victim)]; len(usage) <= 2*session.CountersPerAccount {
			t.Errorf("the session's usage rule counted nothing: %v", usage)
		}
		rules := open5GSShape()(victim)
		spoil(rules)
		stored, err := rules.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		if err := tables.Install(link.Session{ID: uint64(victim), Version: 1, Slot: victim.slot(), Rules: stored}); err != nil {
			t.Fatal(err)
		}
		if _, err := r.send(port.ID(id), 8*sessions, backlog); err == nil {
			t.Errorf("%s: the trial passed", directions[id])
		}
	}
}

func TestArchitecturesTakeThePapersHops(t *testing.T) {
	table, err := buildGPT(4000, plainShape())
	if err != nil {
		t.Fatal(err)
	}
	for _, a := range architectures(table) {
		r, _, err := a.build(t.Context(), 4000)
		if err != nil {
			t.Fatal(err)
		}
		trial, err := r.measure(port.Core, 20_000, backlog)
		want := map[string]float64{duplication: 0.75, partitioning: 1.5, scaleBricks: 0.75}[a.name]
		if hops := float64(trial.crossings) / float64(trial.packets); err != nil || hops < want-0.07 || hops > want+0.07 {
			t.Errorf("%s: %.2f hops a packet, want %.2f; %v", a.name, hops, want, err)
		}
	}
}
