package grpcapi

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

const (
	sessionsPerResponse = 500 // which stays below gRPC's default limit of 4 MiB
	inspectTimeout      = 500 * time.Millisecond
)

// GetSession implements [api.SessionsServer].
func (c *Controller) GetSession(ctx context.Context, request *api.GetSessionRequest) (*api.Session, error) {
	ctx, cancel := sessions.Bounded(ctx)
	defer cancel()
	record, err := c.find(ctx, request)
	if err != nil {
		return nil, sessions.Unavailable(err)
	}
	// A session can be shown while its latest usage cannot be saved.
	saving, cancel := context.WithTimeout(ctx, 2*inspectTimeout)
	defer cancel()
	if c.sessions.SaveUsage(saving, record.ID()) == nil {
		if again, err := c.find(saving, request); err == nil {
			record = again
		}
	}
	rules, err := sessions.Rules(record)
	if err != nil {
		return nil, err
	}
	plain, totals := c.sessions.Directory().Present(record.ID(), record.Slot(), rules), sessions.Totals(record)
	if plain.Usage = apiconv.UsageOf(totals.Account(session.PassedAccount)); rules.Pfcp != nil {
		apiconv.ShowRules(rules, plain.Pfcp, totals)
	}
	return plain, nil
}

func (c *Controller) find(ctx context.Context, request *api.GetSessionRequest) (ribpartition.Record, error) {
	if by, isAddress := request.By.(*api.GetSessionRequest_Ue); isAddress {
		ue, err := apiconv.ParseUE(by.Ue)
		if err != nil {
			return nil, invalid(err)
		}
		record, err := c.rib.Find(ctx, c.sessions.Hasher().Sum(session.AddressKey(inet.AddrFrom(ue))))
		if err == nil && record == nil {
			err = status.Errorf(codes.NotFound, "no session has the address %v", ue)
		}
		return record, err
	}
	id, err := parseID(request.GetId())
	if err != nil {
		return nil, err
	}
	records, err := c.rib.Get(ctx, id)
	if err == nil && records[0] == nil {
		err = notFound(id)
	}
	return records[0], err
}

// ListSessions implements [api.SessionsServer].
func (c *Controller) ListSessions(request *api.ListSessionsRequest, stream api.Sessions_ListSessionsServer) error {
	meta := c.rib.Meta()
	if request.Node != "" && meta.Named(request.Node) == nil {
		return sessions.NoSuchNode(meta, request.Node)
	}
	for shard := range meta.Shards {
		records, err := c.sessions.ListShard(stream.Context(), shard)
		if err != nil {
			return sessions.Unavailable(err)
		}
		directory := c.sessions.Directory()
		if request.Node != "" {
			records = slices.DeleteFunc(records, func(r ribpartition.Record) bool { return directory.Handler(r.Slot()) != request.Node })
		}
		for part := range slices.Chunk(records, sessionsPerResponse) {
			response := &api.ListSessionsResponse{Sessions: make([]*api.Session, len(part))}
			for i, record := range part {
				if response.Sessions[i], err = directory.Session(record); err != nil {
					return err
				}
			}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
	return nil
}
