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
	// churnTimeout is how long a cluster may refuse churn, the replacing of sessions under traffic, before the run fails.
	churnTimeout = 3 * time.Minute
)

// apiControl creates and deletes a Load's sessions through the cluster's API.
type apiControl struct {
	*Load
	cluster   *client.Client
	withFlows bool // the cluster finds downlink sessions by 5-tuple, so each session must list its flows
}

func newAPIControl(ctx context.Context, testbed lab.Testbed, l *Load) (c *apiControl, err error) {
	c = &apiControl{Load: l}
	c.cluster, c.withFlows, err = connect(ctx, testbed)
	return c, err
}

// connect opens a client for the cluster's API, and reports whether the cluster needs sessions
// to list their flows (downlink_key: flow).
func connect(ctx context.Context, testbed lab.Testbed) (cluster *client.Client, withFlows bool, err error) {
	cluster, err = lab.Connect(testbed)
	if err != nil {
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

// sessionOf returns the session that a subscriber should have, after churn has replaced it generation times.
func (c *apiControl) sessionOf(index int, generation uint8) *api.Session {
	return c.subscribers[index].profile.apiSession(index, generation, c.withFlows)
}

// assignmentOf extracts what the cluster assigned to a session that it has created.
func (c *apiControl) assignmentOf(index int, created *api.Session) assignment {
	return assignment{
		id: created.Id, uplinkTEID: created.UplinkTeid, generation: uint8(created.DownlinkTeid), node: uint8(lab.NodeNumber(created.Node)),
		gateway: inet.AddrFrom(lab.GTPU[c.subscribers[index].profile.ran.Family()]),
	}
}

// create gives every subscriber its first session.
func (c *apiControl) create(ctx context.Context) error {
	return createSessions(
		ctx,
		c.cluster,
		len(c.subscribers),
		func(i int) *api.Session { return c.sessionOf(i, 0) },
		func(i int, created *api.Session) { c.subscribers[i].assign(c.assignmentOf(i, created)) },
	)
}

// replace deletes the subscribers' sessions in one batch, and adds their next sessions in another.
func (c *apiControl) replace(ctx context.Context, indices []int) (r replacement) {
	ctx, cancel := context.WithTimeout(ctx, churnTimeout)
	defer cancel()
	c.cluster.AttemptTimeout = callTimeout
	defer func() { c.cluster.AttemptTimeout = 0 }()
	var deletes, adds []*api.Write
	for _, index := range indices {
		s := &c.subscribers[index]
		deletes = append(deletes, client.Delete(s.id))
		adds = append(adds, client.Add(c.sessionOf(index, s.generation+1)))
	}
	var results []*api.WriteResult
	for _, writes := range [][]*api.Write{deletes, adds} {
		begun := time.Now()
		results, r.err = c.cluster.Apply(ctx, writes...)
		r.slowest = max(r.slowest, time.Since(begun))
		for _, result := range results {
			r.err = cmp.Or(r.err, client.Err(result))
		}
		if r.err != nil {
			return r
		}
	}
	for i, result := range results {
		r.assignments = append(r.assignments, c.assignmentOf(indices[i], result.Session))
	}
	return r
}

// missing counts the subscribers whose session the cluster lacks, or has with other values.
func (c *apiControl) missing(ctx context.Context) (missing int, err error) {
	missing = len(c.subscribers)
	err = c.cluster.EachSession(ctx, "", func(stored *api.Session) error {
		if index := indexOf(stored.DownlinkTeid); index >= 0 && index < len(c.subscribers) {
			s := &c.subscribers[index]
			if wanted := c.sessionOf(index, s.generation); stored.Id == s.id && stored.UplinkTeid == s.uplinkTEID &&
				stored.DownlinkTeid == wanted.DownlinkTeid && stored.Ran == wanted.Ran && slices.Equal(stored.Ue, wanted.Ue) {
				missing--
			}
		}
		return nil
	})
	return missing, err
}

// close closes the client. With deleting, it first deletes the sessions.
func (c *apiControl) close(deleting bool) error {
	defer c.cluster.Close()
	if !deleting {
		return nil
	}
	return deleteSessions(c.cluster, c.IDs())
}

// createSessions adds count sessions, which wanted describes, and passes each stored session to created.
// If a session already exists, it deletes all sessions of the simulator's base stations, which an
// earlier run must have left, and starts over.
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
				barErr := bar.Add(1)
				return cmp.Or(client.Err(result), barErr)
			},
		)
	}
	err := create()
	if status.Code(err) == codes.AlreadyExists {
		var leftovers []string
		err = cluster.EachSession(ctx, "", func(s *api.Session) error {
			if slices.ContainsFunc(lab.SimRAN, func(ran netip.Addr) bool { return ran.String() == s.Ran }) {
				leftovers = append(leftovers, s.Id)
			}
			return nil
		})
		deleteErr := deleteSessions(cluster, leftovers)
		if err = cmp.Or(err, deleteErr); err == nil {
			err = create()
		}
	}
	if err != nil {
		return fmt.Errorf("create sessions: %w", err)
	}
	return nil
}

// deleteSessions deletes sessions by ID. It ignores empty IDs, and sessions that are already gone.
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

// GrowRaftLogs adds and deletes sessions that no Load uses, to make the raft logs grow.
func GrowRaftLogs(ctx context.Context, cluster *client.Client) error {
	ids := make([]string, 4000)
	err := createSessions(
		ctx,
		cluster,
		len(ids),
		func(i int) *api.Session {
			const generation, withFlow = 0, false
			return profileOf(MaxSessions+i, "ipv4").apiSession(MaxSessions+i, generation, withFlow)
		},
		func(i int, created *api.Session) { ids[i] = created.Id },
	)
	return errors.Join(err, deleteSessions(cluster, ids))
}
