package sessions

import (
	"testing"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

func TestTheHandlerIsTheFirstServingHolder(t *testing.T) {
	meta := sessionstest.Cluster("", "", "") // slot 0 is held by n0, and then n1
	for _, test := range []struct {
		serving          failover.NodeSet
		handler, standby string
	}{
		{failover.SetOf(0, 1, 2), "n0", "n1"},
		{failover.SetOf(1, 2), "n1", ""},
		{failover.SetOf(0, 2), "n0", ""},
		{failover.SetOf(2), "n0", "n1"},
	} {
		got := NewDirectory(meta, test.serving).Show(42, 0, apiSession())
		if got.Home != "n0" || got.Node != test.handler || got.Standby != test.standby {
			t.Errorf("with nodes %03b serving: home %q, handler %q, standby %q", test.serving, got.Home, got.Node, got.Standby)
		}
	}
}

func TestOnlyAPFCPSessionIsListedWithItsSMFAndUsage(t *testing.T) {
	const apiID, pfcpID = 1, 2
	c := newTestCluster(t, "")
	c.store.Put(c.encode(apiID, 0, apiSession()))
	c.store.Put(c.encode(pfcpID, 0, pfcpSession()))
	counts := ribpartition.TallyOf([]uint64{session.DownBytes: 100, session.UpBytes: 200})
	addition := ribpartition.Addition{Sequence: 1, IDs: []uint64{apiID, pfcpID}, Amounts: [][]byte{counts, counts}}
	if _, err := c.store.Add(t.Context(), addition); err != nil {
		t.Fatal(err)
	}
	_, err := c.ChangeAssociations(t.Context(), func(table *session.AssociationTable) error {
		table.Associations = []*session.Association{{Number: 1, NodeId: "smf.example"}}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}

	got, err := c.Directory().Session(c.store.Records()[apiID])
	if err != nil || got.Id != "0000000000000001" || got.Pfcp != nil || got.Usage != nil {
		t.Errorf("the API session is %v, %v", got, err)
	}
	got, err = c.Directory().Session(c.store.Records()[pfcpID])
	if err != nil || got.Pfcp.GetPeer() != "smf.example" || got.Usage.GetDownlinkBytes() != 100 || got.Usage.GetUplinkBytes() != 200 {
		t.Errorf("the PFCP session is %v, %v", got, err)
	}
}
