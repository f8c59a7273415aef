package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/client"
	"github.com/bricks/bricks/internal/lab"
)

const (
	minSize = 64
	// callTimeout is how long the simulator waits for one node before it tries another.
	callTimeout = 4 * time.Second
)

// Options describe a population and its traffic.
type Options struct {
	Sessions int
	// Rate is packets a second, both directions together. With 0, packets go as
	// fast as they come back.
	Rate int
	// Size is the subscribers' IP packets' in bytes, or "imix".
	Size string
	// Zipf, if not 0, is the exponent by which few subscribers get most packets.
	Zipf float64
	// Churn is how many sessions a second are deleted and added anew.
	Churn int
	// Family is ipv4, ipv6 or mixed.
	Family string
	// Timeline keeps counts for each millisecond.
	Timeline bool
}

// Check reports what is wrong with the options.
func (o Options) Check() error {
	_, err := o.sizes()
	switch {
	case o.Sessions < 1 || o.Sessions > MaxSessions:
		return fmt.Errorf("--sessions must be from 1 to %d", MaxSessions)
	case o.Rate < 0 || o.Churn < 0 || o.Rate > 1e9 || o.Churn > 1e9:
		return errors.New("--rate and --churn must be from 0 to 1000000000")
	case o.Churn > 0 && o.Sessions < 2:
		return errors.New("--churn needs at least 2 sessions")
	case !(o.Zipf >= 0 && o.Zipf <= 10):
		return errors.New("--zipf must be from 0 to 10")
	case !slices.Contains([]string{"ipv4", "ipv6", "mixed"}, o.Family):
		return errors.New("--family must be ipv4, ipv6 or mixed")
	}
	return err
}

func (o Options) sizes() ([]uint16, error) {
	if o.Size == "imix" {
		return []uint16{64, 64, 64, 64, 64, 64, 64, 576, 576, 576, 576, 1500}, nil
	}
	size, err := strconv.Atoi(o.Size)
	if err != nil || size < minSize || size > lab.MTU {
		return nil, fmt.Errorf("--size must be imix, or from %d to %d", minSize, lab.MTU)
	}
	return []uint16{uint16(size)}, nil
}

// Load is a population of subscribers with sessions in a cluster.
type Load struct {
	options     Options
	cluster     *client.Client
	endpoint    *endpoint
	withFlows   bool
	subscribers []subscriber
	popularity  []float64 // cumulative, for Zipf

	// SetupTime is how long the sessions took to create.
	SetupTime time.Duration
}

// NewLoad creates the sessions.
func NewLoad(ctx context.Context, testbed lab.Testbed, options Options) (*Load, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	l := &Load{options: options, subscribers: make([]subscriber, options.Sessions)}
	var err error
	if l.cluster, l.withFlows, err = connect(ctx, testbed); err != nil {
		return nil, err
	}
	if options.Zipf > 0 {
		total := 0.0
		for rank := range options.Sessions {
			total += math.Pow(float64(rank+1), -options.Zipf)
			l.popularity = append(l.popularity, total)
		}
	}
	begun := time.Now()
	err = createSessions(ctx, l.cluster, options.Sessions, func(i int) *api.Session { return l.sessionOf(i, 0) }, l.record)
	l.SetupTime = time.Since(begun)
	if err == nil {
		driver, openErr := testbed.OpenWire()
		if err = openErr; err == nil {
			l.endpoint = newEndpoint(driver)
			return l, nil
		}
	}
	return nil, errors.Join(err, l.Close(true))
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

func (l *Load) sessionOf(index int, generation uint8) *api.Session {
	return profileOf(index, l.options.Family).session(index, generation, l.withFlows)
}

func (l *Load) record(index int, created *api.Session) {
	s := &l.subscribers[index]
	s.id, s.uplinkTEID, s.generation = created.Id, created.UplinkTeid, uint8(created.DownlinkTeid)
	s.placedOn |= 1 << lab.NodeNumber(created.Node)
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

// IDs lists the sessions' IDs. Traffic must not be churning them.
func (l *Load) IDs() []string {
	ids := make([]string, len(l.subscribers))
	for i := range ids {
		ids[i] = l.subscribers[i].id
	}
	return ids
}

// Missing counts the acknowledged sessions that the cluster no longer has as they were.
func (l *Load) Missing(ctx context.Context) (missing int, err error) {
	missing = len(l.subscribers)
	err = l.cluster.Each(ctx, "", func(stored *api.Session) error {
		if index := int(stored.DownlinkTeid>>8) - 1; index >= 0 && index < len(l.subscribers) {
			s := &l.subscribers[index]
			if wanted := l.sessionOf(index, s.generation); stored.Id == s.id && stored.UplinkTeid == s.uplinkTEID &&
				stored.DownlinkTeid == wanted.DownlinkTeid && stored.Ran == wanted.Ran && slices.Equal(stored.Ue, wanted.Ue) {
				missing--
			}
		}
		return nil
	})
	return missing, err
}

// Close ends the load, and deletes its sessions if asked to.
func (l *Load) Close(deleting bool) (err error) {
	defer l.cluster.Close()
	if deleting {
		err = deleteSessions(l.cluster, l.IDs())
	}
	if l.endpoint != nil {
		err = errors.Join(err, l.endpoint.driver.Close())
	}
	return err
}

func (l *Load) pick() int {
	if l.popularity == nil {
		return rand.IntN(len(l.subscribers))
	}
	index, _ := slices.BinarySearch(l.popularity, rand.Float64()*l.popularity[len(l.popularity)-1])
	return index
}
