// Package grpcapi is the gRPC API on top of the RIB. It checks sessions,
// chooses their IDs, TEIDs and nodes, and moves them when nodes come and go. Every
// node runs one, and they share no state but the RIB.
package grpcapi

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// patience is how long a call waits for a leader or a quorum.
const patience = 8 * time.Second

// Controller implements the API's services.
type Controller struct {
	api.UnimplementedSessionsServer
	api.UnimplementedClusterServer
	api.UnimplementedServicesServer

	rib      *ribpartition.RIB
	serving  func() failover.NodeSet
	balancer func() *balancer.Balancer
	placer   placer
	hasher   func() *keyhash.Hasher
	saves    *batch.Batcher[uint64, struct{}]
}

// New returns a controller that may be called once rib has started. Serving
// says which nodes take traffic.
func New(rib *ribpartition.RIB, serving func() failover.NodeSet, balancer func() *balancer.Balancer) *Controller {
	c := &Controller{rib: rib, serving: serving, balancer: balancer}
	c.hasher = sync.OnceValue(func() *keyhash.Hasher { return new(keyhash.New(rib.Meta().Seed)) })
	c.saves = batch.New(nil, api.MaxBatch, c.saveEverywhere)
	return c
}

// bounded ends a little before the caller gives up, so that the caller learns why.
func bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	limit := patience
	if deadline, has := ctx.Deadline(); has {
		limit = min(limit, time.Until(deadline)*9/10)
	}
	return context.WithTimeout(ctx, limit)
}

// unavailable turns the RIB's errors into the API's, and passes others on.
func unavailable(err error) error {
	if errors.Is(err, ribpartition.ErrUnavailable) {
		return status.Errorf(codes.Unavailable, "%v; it is safe to retry with the same request ID", err)
	}
	return err
}

func invalid(err error) error { return status.Error(codes.InvalidArgument, err.Error()) }

// FormatID shows a session's ID as the API does.
func FormatID(id uint64) string { return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, id)) }

func parseID(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 16, 64)
	if err != nil || id == 0 {
		return 0, status.Errorf(codes.InvalidArgument, "%.64q is not a session ID, which is 16 hexadecimal digits", text)
	}
	return id, nil
}

func notFound(id uint64) error {
	return status.Errorf(codes.NotFound, "there is no session %s", FormatID(id))
}

// Directory names the nodes of each slot, and the SMFs.
type Directory struct {
	home, node, standby [failover.MaxSlots]string
	annex               *session.AssociationTable
}

// NewDirectory puts the holders that are serving first, as the data plane does.
func NewDirectory(meta *ribpb.Meta, serving failover.NodeSet) *Directory {
	d := &Directory{annex: session.DecodeAssociationTable(meta.Annex)}
	for i, slot := range meta.Slots {
		holders := slices.DeleteFunc(slices.Clone(slot.Holders), func(node failover.Node) bool { return !serving.Has(node) })
		if len(holders) == 0 {
			holders = slot.Holders
		}
		holders = slices.Concat(holders, []failover.Node{failover.Nobody, failover.Nobody})
		d.node[i], d.standby[i] = meta.Member(holders[0]).GetName(), meta.Member(holders[1]).GetName()
		d.home[i] = meta.Member(failover.Node(slot.Home)).GetName()
	}
	return d
}

// Handler names the node that handles a slot.
func (d *Directory) Handler(slot uint8) string { return d.node[slot] }

// Session is a record as the API shows it.
func (d *Directory) Session(record ribpartition.Record) (*api.Session, error) {
	rules, err := Rules(record)
	if err != nil {
		return nil, err
	}
	plain := d.present(record.ID(), record.Slot(), rules)
	if rules.Pfcp != nil {
		plain.Usage = apiconv.UsageOf(Totals(record).Account(session.PassedAccount))
	}
	return plain, nil
}

func (d *Directory) present(id uint64, slot uint8, rules *session.Session) *api.Session {
	plain := apiconv.ToAPI(rules)
	plain.Id, plain.Home, plain.Node, plain.Standby = FormatID(id), d.home[slot], d.node[slot], d.standby[slot]
	if rules.Pfcp != nil {
		plain.Pfcp.Peer = d.annex.Numbered(rules.Pfcp.Association).GetNodeId()
	}
	return plain
}

func (c *Controller) directory() *Directory { return NewDirectory(c.rib.Meta(), c.serving()) }
