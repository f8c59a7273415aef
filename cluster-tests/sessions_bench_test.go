package clustertests

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// lossyTestbed plants a fault: it deletes a session when a node is killed.
type lossyTestbed struct {
	lab.Testbed
	cluster testCluster
}

func (f lossyTestbed) Kill(name string) error {
	ctx := bounded(f.cluster.t)
	victim, err := f.cluster.GetSession(ctx, &api.GetSessionRequest{By: &api.GetSessionRequest_Ue{Ue: "10.0.0.7"}})
	if err == nil {
		_, err = f.cluster.DeleteSession(ctx, &api.DeleteSessionRequest{Id: victim.Id})
	}
	return errors.Join(err, f.Testbed.Kill(name))
}

func TestTheSessionsBenchmarkMissesNoSession(t *testing.T) {
	t.Run("in the lab", func(t *testing.T) {
		needLab(t) // only the lab's nodes are processes, whose memory can be measured
		figures := decode[[]bench.Figure](epcsim(t, strings.Fields("bench sessions --nodes 1 --sessions 12000 --rounds 1 -o json")...))
		if len(figures) != 7 || slices.ContainsFunc(figures, func(f bench.Figure) bool { return f.Median <= 0 }) {
			t.Errorf("%+v", figures)
		}
	})
	c := upCluster(t, lab.Options{Nodes: 1})
	for _, want := range []string{"1 of the acknowledged sessions", "has 99 sessions, and must be empty"} {
		_, err := bench.Sessions(bounded(t), lossyTestbed{c.Cluster, c}, 100, 1, func() {})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
