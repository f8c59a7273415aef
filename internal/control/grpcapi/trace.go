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

// Trace explains what would happen to a subscriber's packets, without sending any. Every node looks up the subscriber's
// keys (TEIDs and addresses) in its GPT, which leads to the node that handles a key, and in its FIB, which has the
// sessions' rules. The answers show the path of each key's packets: an api.Way. A trace of an address needs no quorum.
func (c *Controller) Trace(ctx context.Context, request *api.Subscriber) (*api.TraceResponse, error) {
	s, err := c.findSubscriber(ctx, request)
	if err != nil {
		return nil, err
	}
	keys := s.addressKeys
	for _, match := range s.compiler.Matches {
		// A trace of one address leaves out the session's other addresses.
		if _, isAddress := session.AddressIn(match.Key); !isAddress || !s.address.IsValid() {
			keys = append(keys, match.Key)
		}
	}
	var survey ribpartition.Survey // names the shards' leaders
	var calls sync.WaitGroup
	calls.Go(func() { survey = c.rib.Survey(ctx) })
	meta, directory, trace := c.rib.Meta(), c.sessions.Directory(), &api.TraceResponse{}
	probes := c.probeNodes(ctx, meta, keys)
	calls.Wait()

	if s.record != nil {
		trace.Session = directory.Show(s.record.ID(), s.record.Slot(), s.rules)
	} else if s.lookupErr != nil {
		trace.Problem = s.lookupErr.Error()
	}
	for i, key := range keys {
		shard := c.sessions.Hasher().Sum(key).Part(len(meta.Shards))
		leader, _ := survey.Leader(shard)
		way := &api.Way{Direction: "downlink", Shard: uint32(shard), Leader: meta.Member(leader).GetName()}
		way.Key = strings.TrimPrefix(session.Describe(key), "uplink ") // a tunnel may come from the core too (N9)
		if slices.ContainsFunc(s.compiler.Matches, func(match session.Match) bool { return match.Key == key }) {
			way.Slot, way.Handler, way.Standby = new(uint32(s.record.Slot())), trace.Session.Node, trace.Session.Standby
			direction, candidates := s.compiler.Explain(key)
			if direction == session.Uplink {
				way.Direction = "uplink"
			}
			for _, candidate := range candidates {
				way.Rules = append(way.Rules, apiconv.ShowCandidate(s.rules, candidate))
			}
		}
		routeFollows := i+1 < len(s.addressKeys)
		for _, member := range meta.Members {
			way.Nodes = append(way.Nodes, probes.follow(member.Name, i, routeFollows))
		}
		trace.Ways = append(trace.Ways, way)
	}
	return trace, nil
}

// probeResults holds what each node's tables say about a list of keys, by node name. Nodes that
// did not answer are left out.
type probeResults map[string]*inspectpb.ProbeResponse

// probeNodes asks all members at once to look keys up in their tables.
func (c *Controller) probeNodes(ctx context.Context, meta *ribpb.Meta, keys []keyhash.Key) probeResults {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	request, results := &inspectpb.ProbeRequest{}, probeResults{}
	for _, key := range keys {
		request.Keys = append(request.Keys, &inspectpb.ProbeRequest_Key{Hi: key.Hi, Lo: key.Lo})
	}
	var mutex sync.Mutex
	var calls sync.WaitGroup
	for _, member := range meta.Members {
		calls.Go(func() {
			response, _ := c.inspect(member).Probe(ctx, request) // a node that fails has no answers
			if len(response.GetAnswers()) == len(keys) {
				mutex.Lock()
				defer mutex.Unlock()
				results[member.Name] = response
			}
		})
	}
	calls.Wait()
	return results
}

// follow works out where a packet ends up if it enters the cluster at node, and whether it is dropped there. index is
// the position of the packet's key. If routeFollows, a miss in the FIB is no drop, since a framed route is tried next.
func (p probeResults) follow(node string, index int, routeFollows bool) *api.Ingress {
	ingress := &api.Ingress{Node: node}
	if p[node] == nil {
		return ingress
	}
	answer := p[node].Answers[index]
	ingress.Filtered, ingress.SteersTo, ingress.EndsAt = answer.Filtered, answer.SteersTo, answer.SteersTo
	if !answer.Filtered {
		ingress.Slot = &answer.Slot
	}
	if answer.Session != 0 {
		ingress.FibSession = sessions.FormatID(answer.Session)
	}
	switch handler := p[answer.SteersTo]; {
	case !p[node].Current:
		ingress.EndsAt, ingress.Drop = node, link.DropNotCurrent.String()
	case answer.SteersTo == "":
		ingress.EndsAt, ingress.Drop = node, link.DropNoHandler.String()
	case handler == nil: // the handler did not answer, as its own entry in the trace shows
	case !handler.Current:
		ingress.Drop = link.DropNotCurrent.String()
	case handler.Answers[index].Session != 0 || routeFollows: // the handler takes the packet
	case handler.Answers[index].SteersTo != answer.SteersTo:
		ingress.Drop = link.DropMisrouted.String()
	default:
		ingress.Drop = link.DropUnknownSession.String()
	}
	return ingress
}
