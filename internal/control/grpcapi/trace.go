package grpcapi

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Trace implements [api.SessionsServer]. For an address it needs no quorum.
func (c *Controller) Trace(ctx context.Context, request *api.Subscriber) (*api.TraceResponse, error) {
	s, err := c.findSubscriber(ctx, request)
	if err != nil {
		return nil, err
	}
	keys := s.keys
	for _, match := range s.compiler.Matches {
		if _, isAddress := session.AddressIn(match.Key); !isAddress || !s.address.IsValid() {
			keys = append(keys, match.Key)
		}
	}
	var survey ribpartition.Survey
	var calls sync.WaitGroup
	calls.Go(func() { survey = c.rib.Survey(ctx) })
	meta, directory, trace := c.rib.Meta(), c.sessions.Directory(), &api.TraceResponse{}
	probes := c.probe(ctx, meta, keys)
	calls.Wait()

	if s.record != nil {
		trace.Session = directory.Present(s.record.ID(), s.record.Slot(), s.rules)
	} else if s.problem != nil {
		trace.Problem = s.problem.Error()
	}
	for i, key := range keys {
		shard := c.sessions.Hasher().Sum(key).Part(len(meta.Shards))
		leader, _ := survey.Leader(shard)
		way := &api.Way{Direction: "downlink", Shard: uint32(shard), Leader: meta.Member(leader).GetName()}
		way.Key = strings.TrimPrefix(session.Describe(key), "uplink ") // a tunnel may come from the core too
		if slices.ContainsFunc(s.compiler.Matches, func(m session.Match) bool { return m.Key == key }) {
			way.Slot, way.Handler, way.Standby = new(uint32(s.record.Slot())), trace.Session.Node, trace.Session.Standby
			direction, candidates := s.compiler.Explain(key)
			if direction == session.Uplink {
				way.Direction = "uplink"
			}
			for _, candidate := range candidates {
				way.Rules = append(way.Rules, apiconv.ShowCandidate(s.rules, candidate))
			}
		}
		for _, member := range meta.Members {
			way.Nodes = append(way.Nodes, probes.follow(member.Name, i, i+1 < len(s.keys)))
		}
		trace.Ways = append(trace.Ways, way)
	}
	return trace, nil
}

// probes has the answers of the nodes that gave any, by name.
type probes map[string]*inspectpb.ProbeResponse

func (c *Controller) probe(ctx context.Context, meta *ribpb.Meta, keys []keyhash.Key) probes {
	ctx, cancel := context.WithTimeout(ctx, 2*inspectTimeout)
	defer cancel()
	request, all := &inspectpb.ProbeRequest{}, probes{}
	for _, key := range keys {
		request.Keys = append(request.Keys, &inspectpb.ProbeRequest_Key{Hi: key.Hi, Lo: key.Lo})
	}
	var mutex sync.Mutex
	var calls sync.WaitGroup
	for _, member := range meta.Members {
		calls.Go(func() {
			if response, _ := inspectpb.NewInspectClient(
				c.rib.Connection(member),
			).Probe(
				ctx,
				request,
			); len(
				response.GetAnswers(),
			) == len(
				keys,
			) {
				mutex.Lock()
				defer mutex.Unlock()
				all[member.Name] = response
			}
		})
	}
	calls.Wait()
	return all
}

// follow takes a packet with the key at index from the node that it enters by to where
// it ends. If a route is to take it on from there, a miss in the FIB is no drop.
func (p probes) follow(node string, index int, routed bool) *api.Ingress {
	ingress := &api.Ingress{Node: node}
	if p[node] == nil {
		return ingress
	}
	answer := p[node].Answers[index]
	if ingress.Filtered = answer.Filtered; !answer.Filtered {
		ingress.Slot = &answer.Slot
	}
	if ingress.SteersTo, ingress.EndsAt = answer.SteersTo, answer.SteersTo; answer.Session != 0 {
		ingress.FibSession = sessions.FormatID(answer.Session)
	}
	switch handler := p[answer.SteersTo]; {
	case !p[node].Current:
		ingress.EndsAt, ingress.Drop = node, link.DropNotCurrent.String()
	case answer.SteersTo == "":
		ingress.EndsAt, ingress.Drop = node, link.DropNoHandler.String()
	case handler == nil: // which its own row shows
	case !handler.Current:
		ingress.Drop = link.DropNotCurrent.String()
	case handler.Answers[index].Session != 0 || routed:
	case handler.Answers[index].SteersTo != answer.SteersTo:
		ingress.Drop = link.DropMisrouted.String()
	default:
		ingress.Drop = link.DropUnknownSession.String()
	}
	return ingress
}
