package grpcapi

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// sessionsPerResponse keeps each message of ListSessions below gRPC's default limit of 4 MiB.
const sessionsPerResponse = 500

// GetSession returns one session with its usage. All nodes first save the session's counters, so that the usage is
// current. If the nodes cannot do so in time, the reply has the usage that was saved last.
func (c *Controller) GetSession(ctx context.Context, request *api.GetSessionRequest) (*api.Session, error) {
	ctx, cancel := sessions.WithRIBTimeout(ctx)
	defer cancel()
	record, err := c.findRecord(ctx, request)
	if err != nil {
		return nil, sessions.APIError(err)
	}
	saving, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	if err := c.sessions.SaveUsage(saving, record.ID()); err == nil {
		if fresh, err := c.findRecord(saving, request); err == nil {
			record = fresh
		}
	}
	rules, err := sessions.Rules(record)
	if err != nil {
		return nil, err
	}
	shown, totals := c.sessions.Directory().Show(record.ID(), record.Slot(), rules), sessions.Totals(record)
	shown.Usage = apiconv.UsageOf(totals.Account(session.PassedAccount))
	if rules.Pfcp != nil {
		apiconv.ShowRules(rules, shown.Pfcp, totals)
	}
	return shown, nil
}

// findRecord reads a session from the RIB (the session store), by its UE's address or by its ID. If there is
// none, the error is NOT_FOUND.
func (c *Controller) findRecord(ctx context.Context, request *api.GetSessionRequest) (ribpartition.Record, error) {
	if by, isAddress := request.By.(*api.GetSessionRequest_Ue); isAddress {
		ue, err := apiconv.ParseUE(by.Ue)
		if err != nil {
			return nil, invalidArgument(err)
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
		err = sessionNotFound(id)
	}
	return records[0], err
}

// ListSessions streams all sessions, or those that one node handles. It reads one shard (part) of the RIB at a time.
func (c *Controller) ListSessions(request *api.ListSessionsRequest, stream api.Sessions_ListSessionsServer) error {
	meta := c.rib.Meta()
	if request.Node != "" && meta.Named(request.Node) == nil {
		return sessions.NoSuchNode(meta, request.Node)
	}
	for shard := range meta.Shards {
		records, err := c.sessions.ListShard(stream.Context(), shard)
		if err != nil {
			return sessions.APIError(err)
		}
		directory := c.sessions.Directory()
		if request.Node != "" {
			records = slices.DeleteFunc(records, func(record ribpartition.Record) bool {
				return directory.Handler(record.Slot()) != request.Node
			})
		}
		for part := range slices.Chunk(records, sessionsPerResponse) {
			response := &api.ListSessionsResponse{Sessions: make([]*api.Session, len(part))}
			for i, record := range part {
				response.Sessions[i], err = directory.Session(record)
				if err != nil {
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
