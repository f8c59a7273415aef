package pfcp

import (
	"net/netip"
	"testing"

	"github.com/bricks/bricks/internal/session"
)

// twoSMFs is a cluster with two SMFs on one host. Association 2 has ended.
var twoSMFs = &clusterState{associations: &session.AssociationTable{LastNumber: 3, Associations: []*session.Association{
	{Number: 1, NodeId: "smf", Address: "192.0.2.1:8805"},
	{Number: 3, NodeId: "sgwc", Address: "192.0.2.1:8806"},
}}}

func TestTheAssociationOfASender(t *testing.T) {
	for _, test := range []struct {
		from, nodeID string
		want         uint32 // 0 for none
	}{
		{"192.0.2.1:8805", "", 1},
		{"192.0.2.1:8806", "", 3},
		{"192.0.2.1:40000", "", 1},
		{"192.0.2.1:8805", "sgwc", 3},
		{"192.0.2.1:8805", "unknown", 0},
		{"192.0.2.2:8805", "", 0},
		{"192.0.2.2:8805", "smf", 0},
	} {
		if got := twoSMFs.associationOf(netip.MustParseAddrPort(test.from), test.nodeID).GetNumber(); got != test.want {
			t.Errorf("%s with Node ID %q has association %d, want %d", test.from, test.nodeID, got, test.want)
		}
	}
}

func TestAnAssociationThatIsNotKnownYetHasNotEnded(t *testing.T) {
	for number, want := range map[uint32]bool{1: false, 2: true, 3: false, 4: false} {
		if got := twoSMFs.hasEnded(number); got != want {
			t.Errorf("hasEnded(%d) is %v", number, got)
		}
	}
}
