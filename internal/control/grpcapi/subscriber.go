package grpcapi

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// lookupPatience is short: a trace or a capture of an address can do without its session.
const lookupPatience = 2 * time.Second

// subscriber is what a trace or a capture is about.
type subscriber struct {
	address  netip.Addr // unless it was named by ID
	instance uint16
	// keys has those that a packet to the address is looked up by: its own, and the route that takes it.
	keys []keyhash.Key

	// These are set if there is a session.
	record   ribpartition.Record
	rules    *session.Session
	compiler session.Compiler
	// problem says why it is unknown whether there is one.
	problem error
}

func (c *Controller) findSubscriber(ctx context.Context, request *api.Subscriber) (s *subscriber, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookupPatience)
	defer cancel()
	s = &subscriber{}
	if _, byAddress := request.By.(*api.Subscriber_Address); !byAddress {
		s.record, err = c.find(ctx, &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: request.GetId()}})
	} else if err = c.findAddress(ctx, request, s); errors.Is(err, ribpartition.ErrUnavailable) {
		s.problem, err = err, nil
	}
	if err != nil || s.record == nil {
		return s, sessions.Unavailable(err)
	}
	if s.rules, err = sessions.Rules(s.record); err != nil {
		return nil, err
	}
	return s, s.compiler.Compile(s.rules, c.sessions.Hasher())
}

// findAddress tries the address and then the longest route, as the data plane does.
func (c *Controller) findAddress(ctx context.Context, request *api.Subscriber, s *subscriber) (err error) {
	if s.address, err = apiconv.ParseUE(request.GetAddress()); err != nil {
		return invalid(err)
	}
	if name := request.NetworkInstance; name != "" {
		if s.instance = settings.Of(c.rib.Meta().Settings).Instances[name]; s.instance == 0 {
			return status.Errorf(codes.InvalidArgument, "the setting network_instances has no %.64q; all others are the default one", name)
		}
	}
	a := inet.AddrFrom(s.address)
	keys := []keyhash.Key{session.InInstance(session.AddressKey(a), s.instance)}
	s.keys = keys[:1:1]
	if s.record, err = c.rib.Find(ctx, c.sessions.Hasher().Sum(keys[0])); s.record != nil || err != nil {
		return err
	}
	for length := min(s.address.BitLen(), 64) - 1; length >= 0; length-- {
		keys = append(keys, session.InInstance(session.RouteKey(a, uint8(length)), s.instance))
	}
	hashes := make([]keyhash.Hash, len(keys))
	c.sessions.Hasher().SumBatch(keys, hashes)
	taken, err := c.rib.Taken(ctx, hashes[1:])
	for i, hash := range hashes {
		if taken[hash] {
			s.keys = append(s.keys, keys[i])
			s.record, err = c.rib.Find(ctx, hash)
			break
		}
	}
	return err
}

// Footprint returns what a subscriber's packets can be told by just now. If the
// sessions cannot be read, it is not certain, and goes by the address alone.
func (c *Controller) Footprint(ctx context.Context, request *api.Subscriber) (_ *session.CaptureFilter, certain bool, _ error) {
	s, err := c.findSubscriber(ctx, request)
	if err != nil {
		return nil, false, err
	}
	if s.record == nil {
		return session.CaptureFilterOf(s.address, s.instance), s.problem == nil, nil
	}
	return s.compiler.CaptureFilter(), true, nil
}
