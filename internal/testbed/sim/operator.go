package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	// callTimeout is how long the simulator waits for one node before it tries another.
	callTimeout = 4 * time.Second
	// churnPatience is how long a cluster may refuse writes before the run fails.
	churnPatience = 3 * time.Minute
)

// operator makes a Load's sessions through the cluster's API.
type operator struct {
	*Load
	cluster   *client.Client
	withFlows bool
}

func newOperator(ctx context.Context, testbed lab.Testbed, l *Load) (o *operator, err error) {
	o = &operator{Load: l}
	o.cluster, o.withFlows, err = connect(ctx, testbed)
	return o, err
}

// connect also says whether the cluster's sessions need flows.
func connect(ctx context.Context, testbed lab.Testbed) (cluster *client.Client, withFlows bool, err error) {
	if cluster, err = lab.Connect(testbed); err != nil {
		return nil, false, err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*callTimeout)
	defer cancel()
	status, err := cluster.GetStatus(ctx, &api.GetStatusRequest{})
	if err != nil {
		cluster.Close()
		return nil, false, err
	}
	return cluster, status.Settings["downlink_key"] == "flow", nil
}

func (o *operator) sessionOf(index int, generation uint8) *api.Session {
	return o.subscribers[index].who.session(index, generation, o.withFlows)
}

func (o *operator) grantOf(index int, created *api.Session) grant {
	return grant{
		id: created.Id, uplinkTEID: created.UplinkTeid, generation: uint8(created.DownlinkTeid), node: uint8(lab.NodeNumber(created.Node)),
		gateway: inet.AddrFrom(lab.GTPU[o.subscribers[index].who.ran.Family()]),
	}
}

func (o *operator) create(ctx context.Context) error {
	return createSessions(
		ctx,
		o.cluster,
		len(o.subscribers),
		func(i int) *api.Session { return o.sessionOf(i, 0) },
		func(i int, created *api.Session) { o.subscribers[i].take(o.grantOf(i, created)) },
	)
}

func (o *operator) replace(ctx context.Context, indices []int) (r replacement) {
	ctx, cancel := context.WithTimeout(ctx, churnPatience)
	defer cancel()
	o.cluster.AttemptTimeout = callTimeout
	defer func() { o.cluster.AttemptTimeout = 0 }()
	var deletes, adds []*api.Write
	for _, index := range indices {
		s := &o.subscribers[index]
		deletes, adds = append(deletes, client.Delete(s.id)), append(adds, client.Add(o.sessionOf(index, s.generation+1)))
	}
	var results []*api.WriteResult
	for _, writes := range [][]*api.Write{deletes, adds} {
		begun := time.Now()
		results, r.err = o.cluster.Apply(ctx, writes...)
		r.slowest = max(r.slowest, time.Since(begun))
		for _, result := range results {
			r.err = cmp.Or(r.err, client.Err(result))
		}
		if r.err != nil {
			return r
		}
	}
	for i, result := range results {
		r.grants = append(r.grants, o.grantOf(indices[i], result.Session))
	}
	return r
}

func (o *operator) missing(ctx context.Context) (missing int, err error) {
	missing = len(o.subscribers)
	err = o.cluster.Each(ctx, "", func(stored *api.Session) error {
		if index := indexOf(stored.DownlinkTeid); index >= 0 && index < len(o.subscribers) {
			s := &o.subscribers[index]
			if wanted := o.sessionOf(index, s.generation); stored.Id == s.id && stored.UplinkTeid == s.uplinkTEID &&
				stored.DownlinkTeid == wanted.DownlinkTeid && stored.Ran == wanted.Ran && slices.Equal(stored.Ue, wanted.Ue) {
				missing--
			}
		}
		return nil
	})
	return missing, err
}

func (o *operator) close(deleting bool) error {
	defer o.cluster.Close()
	if !deleting {
		return nil
	}
	return deleteSessions(o.cluster, o.IDs())
}

// createSessions clears away what an earlier run left, if that is in the way.
func createSessions(
	ctx context.Context,
	cluster *client.Client,
	count int,
	wanted func(int) *api.Session,
	created func(int, *api.Session),
) error {
	bar := cli.Progress("creating sessions", count)
	defer bar.Close()
	create := func() error {
		bar.Reset()
		return cluster.Bulk(
			ctx,
			count,
			func(i int) *api.Write { return client.Add(wanted(i)) },
			func(i int, result *api.WriteResult) error {
				if result.Code == 0 {
					created(i, result.Session)
				}
				return cmp.Or(client.Err(result), bar.Add(1))
			},
		)
	}
	err := create()
	if status.Code(err) == codes.AlreadyExists {
		var leftovers []string
		err = cluster.Each(ctx, "", func(s *api.Session) error {
			if slices.ContainsFunc(lab.SimRAN, func(ran netip.Addr) bool { return ran.String() == s.Ran }) {
				leftovers = append(leftovers, s.Id)
			}
			return nil
		})
		if err = cmp.Or(err, deleteSessions(cluster, leftovers)); err == nil {
			err = create()
		}
	}
	if err != nil {
		return fmt.Errorf("create sessions: %w", err)
	}
	return nil
}

func deleteSessions(cluster *client.Client, ids []string) error {
	ids = slices.DeleteFunc(ids, func(id string) bool { return id == "" })
	return cluster.Bulk(
		context.Background(),
		len(ids),
		func(i int) *api.Write { return client.Delete(ids[i]) },
		func(_ int, result *api.WriteResult) error {
			if codes.Code(result.Code) == codes.NotFound {
				return nil
			}
			return client.Err(result)
		},
	)
}

// Scribble adds and deletes sessions that no Load uses, to make the logs grow.
func Scribble(ctx context.Context, cluster *client.Client) error {
	ids := make([]string, 4000)
	err := createSessions(
		ctx,
		cluster,
		len(ids),
		func(i int) *api.Session { return profileOf(MaxSessions+i, "ipv4").session(MaxSessions+i, 0, false) },
		func(i int, created *api.Session) { ids[i] = created.Id },
	)
	return errors.Join(err, deleteSessions(cluster, ids))
}
