package usage

import (
	"errors"
	"testing"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/ribpartition"
)

// These are the things that can happen to a call to the RIB.
const (
	noFault     = sessionstest.NoFault
	requestLost = sessionstest.RequestLost // the call fails, and has no effect
	answerLost  = sessionstest.AnswerLost  // the call fails, but takes effect
)

func TestNoByteIsLostOrCountedTwiceWhenSavesFail(t *testing.T) {
	for name, faults := range map[string][]sessionstest.Fault{
		"no fault":                        nil,
		"a request is lost":               {requestLost},
		"an answer is lost":               {answerLost},
		"an answer is lost twice":         {answerLost, answerLost},
		"counts pile up behind a failure": {requestLost, requestLost, answerLost},
		"the addition after a repeat":     {answerLost, noFault, answerLost},
		"a later save":                    {noFault, requestLost},
	} {
		t.Run(name, func(t *testing.T) {
			n := newTestNode(t)
			n.addSession(1)
			n.store.Inject(faults...)
			var forwarded uint64
			var err error
			for _, bytes := range []uint64{1, 20, 300, 4000, 50000} {
				n.forwarder.forward(1, bytes)
				forwarded += bytes
				err = n.Save(t.Context(), 1)
				if err == nil {
					n.expectSaved(1, forwarded)
				} else if !errors.Is(err, ribpartition.ErrUnavailable) {
					t.Fatal(err)
				}
			}
			if err != nil {
				t.Errorf("the last save failed too: %v", err)
			}
		})
	}
}

func TestACheckpointOfManySessionsSurvivesAFailureHalfway(t *testing.T) {
	const count = ribpartition.MaxAdditions + 1 // in one shard, so that they take two additions
	for _, fault := range []sessionstest.Fault{requestLost, answerLost} {
		n := newTestNode(t)
		for id := uint64(1); id <= count; id++ {
			record, _ := ribpartition.NewRecord(id, 0, nil, nil) // saving does not read the body
			n.store.Put(record)
			n.forwarder.forward(id, id)
		}
		n.store.Inject(noFault, fault)
		if err := n.Checkpoint(t.Context()); err == nil {
			t.Fatal("the failure was not reported")
		}
		if err := n.Checkpoint(t.Context()); err != nil {
			t.Fatal(err)
		}
		for id, record := range n.store.Records() {
			if got := sessions.Totals(record).Activity(); got != id {
				t.Fatalf("session %d has %d bytes saved", id, got)
			}
		}
	}
}

func TestACheckpointSavesTheSessionsOfAllShards(t *testing.T) {
	n := newTestNode(t)
	ids := []uint64{1, 1<<62 | 2, 3<<62 | 3} // an ID's top bits choose its shard
	for _, id := range ids {
		n.addSession(id)
		n.forwarder.forward(id, 100)
	}
	n.forwarder.forward(4, 100) // this session has been deleted
	if err := n.Checkpoint(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, id := range ids {
		n.expectSaved(id, 100)
	}
}

func TestTheCountsOfTwoNodesAddUp(t *testing.T) {
	first := newTestNode(t)
	second := joinTestNode(t, first.store, first.smf)
	first.addSession(1)
	for _, n := range []*testNode{first, second} {
		n.forwarder.forward(1, 100)
		if err := n.Save(t.Context(), 1); err != nil {
			t.Fatal(err)
		}
	}
	first.expectSaved(1, 200)
	if totals := second.forwarder.totals[1]; totals.Activity() != 200 {
		t.Errorf("the second forwarder holds its quotas against %d bytes, want 200", totals.Activity())
	}
}
