package gtppath

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
)

// The tests run under synctest, whose clock skips the waits for Echo Responses.

var (
	gNB = inet.AddrFrom(netip.MustParseAddr("192.0.2.1"))
	eNB = inet.AddrFrom(netip.MustParseAddr("2001:db8::1"))

	// In bothPeers, two associations use the gNB and one uses the eNB. One path is listed twice, as by two nodes.
	bothPeers = Round{Sequence: 7, Interval: time.Minute, Paths: []link.Path{
		{Peer: gNB, Association: 1}, {Peer: gNB, Association: 2}, {Peer: gNB, Association: 1}, {Peer: eNB, Association: 2},
	}}
)

// fakeForwarder stands for the forwarder and the peers behind it.
type fakeForwarder struct {
	monitor *Monitor
	losses  map[inet.Addr]int // how many Echo Requests to each peer are lost before it answers one
	err     error             // the result of every order

	sent      map[inet.Addr]int // how many Echo Requests each peer was sent
	sequences []uint16
}

func newFakeForwarder(monitor *Monitor, losses map[inet.Addr]int) *fakeForwarder {
	return &fakeForwarder{monitor: monitor, losses: losses, sent: map[inet.Addr]int{}}
}

func (f *fakeForwarder) Order(_ context.Context, order link.Order) error {
	echo := order.(link.SendEcho)
	f.sent[echo.Peer]++
	f.sequences = append(f.sequences, echo.Sequence)
	if f.sent[echo.Peer] > f.losses[echo.Peer] {
		f.monitor.EchoAnswered(echo.Peer)
	}
	return f.err
}

func TestFailureAndRecoveryAreEachReportedOnce(t *testing.T) {
	onlyENB := Round{Sequence: 8, Interval: time.Minute, Paths: []link.Path{{Peer: eNB, Association: 2}}}
	gNBFails := []Change{{Peer: gNB, Failed: true, Associations: []uint32{1, 2}}}
	type counts = map[inet.Addr]int
	steps := []struct {
		name       string
		round      Round
		losses     counts
		wantSent   counts
		want       []Change
		wantFailed []string
	}{
		{name: "both answer", round: bothPeers, wantSent: counts{gNB: 1, eNB: 1}},
		{name: "only the last echo is answered", round: bothPeers, losses: counts{gNB: 2}, wantSent: counts{gNB: 3, eNB: 1}},
		{
			name: "the gNB fails", round: bothPeers, losses: counts{gNB: 3}, wantSent: counts{gNB: 3, eNB: 1},
			want: gNBFails, wantFailed: []string{"192.0.2.1"},
		},
		{
			name: "the eNB fails too", round: bothPeers, losses: counts{gNB: 3, eNB: 3}, wantSent: counts{gNB: 3, eNB: 3},
			want: []Change{{Peer: eNB, Failed: true, Associations: []uint32{2}}}, wantFailed: []string{"192.0.2.1", "2001:db8::1"},
		},
		{
			name: "the eNB recovers, and no session uses the gNB", round: onlyENB, wantSent: counts{eNB: 1},
			want: []Change{{Peer: eNB, Associations: []uint32{2}}},
		},
		{
			name: "the forgotten gNB fails anew", round: bothPeers, losses: counts{gNB: 3}, wantSent: counts{gNB: 3, eNB: 1},
			want: gNBFails, wantFailed: []string{"192.0.2.1"},
		},
		{name: "there are no paths", round: Round{Interval: time.Minute}},
	}
	synctest.Test(t, func(t *testing.T) {
		var monitor Monitor
		for _, step := range steps {
			forwarder := newFakeForwarder(&monitor, step.losses)
			if got := monitor.Probe(t.Context(), forwarder, step.round); !reflect.DeepEqual(got, step.want) {
				t.Errorf("%s: the changes are %v, want %v", step.name, got, step.want)
			}
			if got := monitor.FailedPeers(); !slices.Equal(got, step.wantFailed) {
				t.Errorf("%s: the failed peers are %v, want %v", step.name, got, step.wantFailed)
			}
			if !maps.Equal(forwarder.sent, step.wantSent) {
				t.Errorf("%s: sent %v, want %v", step.name, forwarder.sent, step.wantSent)
			}
			if slices.ContainsFunc(forwarder.sequences, func(sequence uint16) bool { return sequence != step.round.Sequence }) {
				t.Errorf("%s: the sequence numbers are %v, want %d", step.name, forwarder.sequences, step.round.Sequence)
			}
		}
	})
}

func TestAShortIntervalShortensTheWaits(t *testing.T) {
	for interval, wantWaits := range map[time.Duration]time.Duration{
		time.Minute:            9 * time.Second,
		300 * time.Millisecond: 300 * time.Millisecond,
	} {
		synctest.Test(t, func(t *testing.T) {
			var monitor Monitor
			start := time.Now()
			round := Round{Paths: []link.Path{{Peer: gNB}}, Interval: interval}
			monitor.Probe(t.Context(), newFakeForwarder(&monitor, map[inet.Addr]int{gNB: maxEchoes}), round)
			if got, want := time.Since(start), wantWaits+maxEchoes*echoSpacing; got != want {
				t.Errorf("with an interval of %v, finding a failure took %v, want %v", interval, got, want)
			}
		})
	}
}

func TestAnAbandonedRoundChangesNothing(t *testing.T) {
	for _, test := range []struct {
		name     string
		deadline time.Duration
		err      error
	}{
		{name: "the forwarder fails", deadline: time.Hour, err: errors.New("the queue is closed")},
		{name: "the context ends between echoes", deadline: echoSpacing / 2},
		{name: "the context ends in the last wait", deadline: maxEchoes*maxEchoTimeout - time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			var monitor Monitor
			monitor.Probe(t.Context(), newFakeForwarder(&monitor, map[inet.Addr]int{gNB: maxEchoes}), bothPeers)

			ctx, cancel := context.WithTimeout(t.Context(), test.deadline)
			defer cancel()
			forwarder := newFakeForwarder(&monitor, map[inet.Addr]int{eNB: maxEchoes})
			forwarder.err = test.err
			changes := monitor.Probe(ctx, forwarder, bothPeers)
			if failed := monitor.FailedPeers(); changes != nil || !slices.Equal(failed, []string{"192.0.2.1"}) {
				t.Errorf("%s: the changes are %v, and the failed peers %v", test.name, changes, failed)
			}
		})
	}
}

func TestAResponseBetweenRoundsIsIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var monitor Monitor
		monitor.EchoAnswered(gNB)
		monitor.Probe(t.Context(), newFakeForwarder(&monitor, map[inet.Addr]int{gNB: maxEchoes}), bothPeers)
		monitor.EchoAnswered(gNB)
		if failed := monitor.FailedPeers(); !slices.Equal(failed, []string{"192.0.2.1"}) {
			t.Errorf("the failed peers are %v, want the gNB", failed)
		}
	})
}
