package usage

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// urrAccount is the account, or set of counters, that a session's first URR gets.
const urrAccount = 2

// testNode is a Keeper between a fake forwarder, an in-memory RIB and a fake SMF.
type testNode struct {
	*Keeper
	t         *testing.T
	store     *sessionstest.RIB
	forwarder *fakeForwarder
	smf       *fakeSMF
}

// newTestNode returns a node of a new cluster without sessions.
func newTestNode(t *testing.T) *testNode {
	return joinTestNode(t, sessionstest.NewRIB(sessionstest.Cluster("")), &fakeSMF{})
}

// joinTestNode returns a node that may share its RIB and its SMF with other nodes.
func joinTestNode(t *testing.T, store *sessionstest.RIB, smf *fakeSMF) *testNode {
	forwarder := &fakeForwarder{
		counted: map[uint64]uint64{}, collected: map[uint64]uint64{},
		totals: map[uint64]session.Totals{}, alarms: map[uint64]link.SetAlarm{},
	}
	keeper := New(Config{RIB: store, Sessions: sessions.NewManager(store, nil), Forwarder: forwarder, Reporter: smf, Log: zerolog.Nop()})
	t.Cleanup(keeper.stop)
	return &testNode{Keeper: keeper, t: t, store: store, forwarder: forwarder, smf: smf}
}

// addSession stores a PFCP session with one PDR. The PDR names the given URRs, which all measure its volume from now on.
func (n *testNode) addSession(id uint64, urrs ...*session.URR) {
	pdr := &session.PDR{Id: 1, Source: session.Interface_INTERFACE_ACCESS, Teid: uint32(id), FarId: 1}
	for i, urr := range urrs {
		urr.Id, urr.Account, urr.MeasuresVolume, urr.ReportedAt = uint32(i+1), uint32(urrAccount+i), true, time.Now().UnixMilli()
		pdr.UrrIds = append(pdr.UrrIds, urr.Id)
	}
	n.put(id, &session.Session{
		Pfcp: &session.PFCPState{Association: 1, Seid: 0xab},
		Pdrs: []*session.PDR{pdr}, Fars: []*session.FAR{{Id: 1}}, Urrs: urrs,
	})
}

// put stores a session, as a request from its SMF would.
func (n *testNode) put(id uint64, rules *session.Session) {
	record, err := n.Sessions.Encode(&session.Compiler{}, id, 0, rules)
	if err != nil {
		n.t.Fatal(err)
	}
	n.store.Put(record)
}

// firstSession returns session 1 as the RIB has it.
func (n *testNode) firstSession() *session.Session {
	rules, err := sessions.Rules(n.store.Records()[1])
	if err != nil {
		n.t.Fatal(err)
	}
	return rules
}

// expectSaved checks how many of a session's bytes the RIB has.
func (n *testNode) expectSaved(id, want uint64) {
	n.t.Helper()
	if got := sessions.Totals(n.store.Records()[id]).Activity(); got != want {
		n.t.Errorf("session %x has %d bytes saved, want %d", id, got, want)
	}
}

// fakeForwarder answers the link's usage messages. All of its traffic is uplink, and counts for a session's first URR.
type fakeForwarder struct {
	link.Forwarder // nil, so that any other use panics

	mutex              sync.Mutex
	packets            uint64
	counted, collected map[uint64]uint64 // bytes by session ID, before and after a scan collects them
	totals             map[uint64]session.Totals
	alarms             map[uint64]link.SetAlarm // only their times can set them off
}

// forward counts one packet of a session.
func (f *fakeForwarder) forward(id, bytes uint64) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.packets++
	f.counted[id] += bytes
}

// collect makes the new counts of some sessions ready for TakeUsage.
func (f *fakeForwarder) collect(ids []uint64) {
	for _, id := range ids {
		if f.counted[id] > 0 {
			f.collected[id] += f.counted[id]
			delete(f.counted, id)
		}
	}
}

func (f *fakeForwarder) Order(ctx context.Context, _ link.Order) error { return ctx.Err() }

func (f *fakeForwarder) Tell(command link.Command) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	switch command := command.(type) {
	case link.SetTotals:
		f.totals[command.ID] = command.Totals
	case link.SetAlarm:
		f.alarms[command.ID] = command
	}
}

func (f *fakeForwarder) Answer(query link.Query) any {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	switch query := query.(type) {
	case link.GetUsageProgress:
		progress := link.UsageProgress{Packets: f.packets, NextAlarm: session.Never}
		for _, set := range f.alarms {
			progress.NextAlarm = min(progress.NextAlarm, set.Alarm.At)
		}
		return progress
	case link.ScanUsage:
		var due []uint64
		for id, set := range f.alarms {
			if set.Alarm.At <= query.Now {
				due = append(due, id)
			}
		}
		if query.Checkpoint {
			f.collect(slices.Collect(maps.Keys(f.counted)))
		}
		return due
	case link.TakeUsage:
		f.collect(query.IDs)
		taken := map[uint64][]uint64{}
		for id, bytes := range f.collected {
			var counts session.Totals
			counts.Account(session.PassedAccount)[session.UpBytes], counts.Account(urrAccount)[session.UpBytes] = bytes, bytes
			taken[id] = counts[:]
		}
		clear(f.collected)
		return taken
	}
	return nil
}

// fakeSMF is a Reporter that plays the SMF too. Like a real SMF, it knows a retransmission by its sequence number.
type fakeSMF struct {
	silent    bool // it takes requests in, but its answers are lost
	forgetful bool // it answers that it does not know the session

	mutex        sync.Mutex
	lastSequence uint32
	requests     []*session.ReportRequest // without retransmissions
}

func (s *fakeSMF) Sequence() uint32 {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.lastSequence++
	return s.lastSequence
}

func (s *fakeSMF) Deliver(_ context.Context, owner link.Owner, request *session.ReportRequest) (unknown bool, err error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.forgetful || owner.Association != 1 || owner.SEID != 0xab {
		return true, nil
	}
	if !slices.ContainsFunc(s.requests, func(seen *session.ReportRequest) bool { return seen.Sequence == request.Sequence }) {
		s.requests = append(s.requests, request)
	}
	if s.silent {
		return false, errors.New("no answer")
	}
	return false, nil
}

// report is what the tests compare of a usage report.
type report struct {
	triggers uint32
	bytes    uint64
}

// expectReports checks all the usage reports that the SMF has had, in order.
func (n *testNode) expectReports(want ...report) {
	n.t.Helper()
	n.smf.mutex.Lock()
	defer n.smf.mutex.Unlock()
	var got []report
	for _, request := range n.smf.requests {
		for _, usage := range request.Reports {
			got = append(got, report{usage.Triggers, usage.Counters[session.UpBytes]})
		}
	}
	if !slices.Equal(got, want) {
		n.t.Errorf("the SMF has the reports %+v, want %+v", got, want)
	}
}
