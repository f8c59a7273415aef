package node

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/rs/zerolog"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/pki"
)

// These keep an audit line within the 48 KiB that journald takes as one.
const (
	maxAuditedMethod  = 64
	maxAuditedRequest = 4 << 10
	maxAuditedIDs     = 1000
)

// changesNothing goes by the contract's own marks, so a new call needs an admin until it says otherwise.
func changesNothing(fullMethod string) bool {
	service, method, _ := strings.Cut(strings.TrimPrefix(fullMethod, "/"), "/")
	if service == grpc_health_v1.Health_ServiceDesc.ServiceName || strings.HasPrefix(service, "grpc.reflection.") {
		return true
	}
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service + "." + method))
	if _, isMethod := found.(protoreflect.MethodDescriptor); !isMethod { // a caller can name anything
		return false
	}
	return found.Options().(*descriptorpb.MethodOptions).GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS
}

// call is one call of the API, as the audit sees it.
type call struct {
	log          zerolog.Logger
	method, from string
	caller       pki.Identity
	audited      bool
}

// authorize says who calls, or else refuses the call and audits that.
func (n *Node) authorize(ctx context.Context, method string) (*call, error) {
	remote, _ := peer.FromContext(ctx)
	c := &call{log: n.log, method: method, from: remote.Addr.String(), audited: !changesNothing(method)}
	if !n.config.Guards("api") {
		return c, nil
	}
	var err error
	switch c.caller, err = n.security.credentials.Caller(remote.Addr); {
	case err != nil:
		n.security.refused.WithLabelValues("certificate").Inc()
		err = status.Error(codes.Unauthenticated, err.Error())
	case c.audited && c.caller.Role == pki.ReadOnly:
		n.security.refused.WithLabelValues("role").Inc()
		err = status.Errorf(codes.PermissionDenied, "the certificate of %q is read-only, and this call needs an admin's", c.caller.Name)
	}
	if err != nil && c.audited {
		c.log = n.security.refusedCalls
		c.audit(nil, nil, err)
	}
	return c, err
}

// screen refuses a call by its headers, since a decoded request can take 35 times its size.
// The guards ask again: a caller may hold its request back until it has been shut out.
func (n *Node) screen(ctx context.Context, info *tap.Info) (context.Context, error) {
	_, err := n.authorize(ctx, info.FullMethodName)
	return ctx, err
}

func (n *Node) guardCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
	c, err := n.authorize(ctx, info.FullMethod)
	if err != nil {
		return nil, err
	}
	if err = n.admit(info.FullMethod); err == nil {
		response, err = handle(ctx, request)
	}
	if batch, is := request.(*api.BatchRequest); is && err == nil {
		c.auditBatch(batch, response.(*api.BatchResponse))
	} else if c.audited {
		c.audit(request, response, err)
	}
	return response, err
}

func (n *Node) guardStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	c, err := n.authorize(stream.Context(), info.FullMethod)
	if err != nil {
		return err
	}
	if err := n.admit(info.FullMethod); err != nil {
		if c.audited {
			c.audit(nil, nil, err)
		}
		return err
	}
	if info.FullMethod == api.Sessions_ListSessions_FullMethodName {
		if err := n.listings.begin(c.caller.Serial); err != nil {
			return err
		}
		defer n.listings.end(c.caller.Serial)
	}
	return handle(service, guardedStream{stream, n, c})
}

// guardedStream may run for days, so it is audited as it begins, and authorized for each response.
type guardedStream struct {
	grpc.ServerStream
	node *Node
	call *call
}

func (s guardedStream) RecvMsg(request any) error {
	err := s.ServerStream.RecvMsg(request)
	if err == nil && s.call.audited {
		s.call.audit(request, nil, nil)
	}
	return err
}

func (s guardedStream) SendMsg(response any) error {
	if _, err := s.node.authorize(s.Context(), s.call.method); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(response)
}

// line has no level, so that log_level cannot hide it.
func (c *call) line(outcome codes.Code) *zerolog.Event {
	name := path.Base(c.method)
	line := c.log.Log().Str("audit", name[:min(len(name), maxAuditedMethod)]).Str("from", c.from).Stringer("outcome", outcome)
	if c.caller.Role != "" {
		line.Str("by", c.caller.Name).Str("role", string(c.caller.Role)).Str("serial", c.caller.Serial)
	}
	return line
}

func (c *call) audit(request, response any, err error) {
	line := c.line(status.Code(err))
	if message, is := request.(proto.Message); is && proto.Size(message) <= maxAuditedRequest {
		if text, err := (protojson.MarshalOptions{UseProtoNames: true}).Marshal(message); err == nil {
			line.RawJSON("request", text)
		}
	}
	if session, _ := response.(*api.Session); session != nil {
		line.Str("session", session.Id)
	}
	if err != nil {
		line.Str("error", status.Convert(err).Message())
	}
	line.Send()
}

// auditBatch names every session that a batch changed, or may have.
func (c *call) auditBatch(request *api.BatchRequest, response *api.BatchResponse) {
	type group struct {
		change  string
		outcome codes.Code
	}
	sessions := map[group][]string{}
	for i, write := range request.Writes {
		result := response.Results[i]
		change, id := "add", result.GetSession().GetId()
		if update := write.GetUpdate(); update != nil {
			change, id = "update", update.GetSession().GetId()
		} else if deletion := write.GetDelete(); deletion != nil {
			change, id = "delete", deletion.Id
		}
		key := group{change, codes.Code(result.Code)}
		sessions[key] = append(sessions[key], id[:min(len(id), 16)])
	}
	for key, ids := range sessions {
		line := func() *zerolog.Event {
			return c.line(key.outcome).Str("request_id", request.RequestId).Str("change", key.change)
		}
		if key.outcome != codes.OK && (key.outcome != codes.Unavailable || key.change == "add") {
			line().Int("count", len(ids)).Send()
			continue
		}
		for part := range slices.Chunk(ids, maxAuditedIDs) {
			line().Int("count", len(part)).Strs("sessions", part).Send()
		}
	}
}
