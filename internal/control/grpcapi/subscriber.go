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

// subscriberTimeout is how long to wait for the RIB, the session store. The wait is short, because a trace or
// a capture of an address can do without the address's session.
const subscriberTimeout = 2 * time.Second

// subscriber is what a trace or a capture is about: a session, or an address that may or may not have a session.
type subscriber struct {
	// These are set if the request gave an address, and not a session ID.
	address  netip.Addr
	instance uint16 // the VLAN of the address's network instance; 0 for the default instance
	// addressKeys holds the keys by which a packet to the address is looked up, in order:
	// the address's own key, and then the key of the framed route that contains it, if that applies.
	addressKeys []keyhash.Key

	// These are set if there is a session.
	record   ribpartition.Record
	rules    *session.Session
	compiler session.Compiler // holds the compiled rules

	// lookupErr is set if the RIB was unavailable, so that it is unknown whether the address has a session.
	lookupErr error
}

// findSubscriber looks up the subscriber that a request names. An ID must have a session, but an address need not.
func (c *Controller) findSubscriber(ctx context.Context, request *api.Subscriber) (s *subscriber, err error) {
	ctx, cancel := context.WithTimeout(ctx, subscriberTimeout)
	defer cancel()
	s = &subscriber{}
	if _, byAddress := request.By.(*api.Subscriber_Address); byAddress {
		err = c.findByAddress(ctx, request, s)
		if errors.Is(err, ribpartition.ErrUnavailable) {
			s.lookupErr, err = err, nil
		}
	} else {
		s.record, err = c.findRecord(ctx, &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: request.GetId()}})
	}
	if err != nil || s.record == nil {
		return s, sessions.APIError(err)
	}
	s.rules, err = sessions.Rules(s.record)
	if err != nil {
		return nil, err
	}
	return s, s.compiler.Compile(s.rules, c.sessions.Hasher())
}

// findByAddress fills in s from the request's address. Like the forwarder, it looks for
// a session with that UE address first, and then for the longest framed route (a network behind a UE)
// that contains the address.
func (c *Controller) findByAddress(ctx context.Context, request *api.Subscriber, s *subscriber) (err error) {
	s.address, err = apiconv.ParseUE(request.GetAddress())
	if err != nil {
		return invalidArgument(err)
	}
	if name := request.NetworkInstance; name != "" {
		s.instance = settings.Of(c.rib.Meta().Settings).Instances[name]
		if s.instance == 0 {
			const format = "the setting network_instances has no %.64q; all others are the default one"
			return status.Errorf(codes.InvalidArgument, format, name)
		}
	}
	address, hasher := inet.AddrFrom(s.address), c.sessions.Hasher()
	ownKey := session.InInstance(session.AddressKey(address), s.instance)
	s.addressKeys = []keyhash.Key{ownKey}
	s.record, err = c.rib.Find(ctx, hasher.Sum(ownKey))
	if s.record != nil || err != nil {
		return err
	}

	var routes []keyhash.Key // every prefix that contains the address, longest first
	for length := min(s.address.BitLen(), 64) - 1; length >= 0; length-- {
		routes = append(routes, session.InInstance(session.RouteKey(address, uint8(length)), s.instance))
	}
	hashes := make([]keyhash.Hash, len(routes))
	hasher.SumBatch(routes, hashes)
	taken, err := c.rib.Taken(ctx, hashes)
	for i, hash := range hashes {
		if taken[hash] {
			s.addressKeys = append(s.addressKeys, routes[i])
			s.record, err = c.rib.Find(ctx, hash)
			break
		}
	}
	return err
}

// CaptureFilter returns the capture filter that matches a subscriber's packets now, from its session's addresses and
// tunnels. If the RIB is unavailable, certain is false, and the filter has only the address in the request.
func (c *Controller) CaptureFilter(ctx context.Context, request *api.Subscriber) (_ *session.CaptureFilter, certain bool, _ error) {
	s, err := c.findSubscriber(ctx, request)
	if err != nil {
		return nil, false, err
	}
	if s.record == nil {
		return session.CaptureFilterOf(s.address, s.instance), s.lookupErr == nil, nil
	}
	return s.compiler.CaptureFilter(), true, nil
}
