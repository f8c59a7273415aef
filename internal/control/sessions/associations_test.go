package sessions

import (
	"testing"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/session"
)

func TestThePFCPAddressMovesOnlyWhenItsHolderStopsServing(t *testing.T) {
	const lastHolder = 2
	for _, test := range []struct {
		serving failover.NodeSet
		want    failover.Node
	}{
		{failover.SetOf(0, 1, 2, 3), 2},
		{failover.SetOf(0, 1, 3), 3},
		{failover.SetOf(0, 1), 0},
		{failover.SetOf(), failover.Nobody},
	} {
		if got := PFCPHolder(&session.AssociationTable{Holder: lastHolder}, test.serving); got != test.want {
			t.Errorf("with nodes %04b serving: got node %d, want %d", test.serving, got, test.want)
		}
	}
}
