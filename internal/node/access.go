package node

import (
	"context"
	"slices"
	"strings"

	"github.com/rs/zerolog"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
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
	maxAuditedRequest = 4 << 10
	maxAuditedIDs     = 1000
)

// changesNothing goes by the contract's own marks, so a new call needs an admin until it says otherwise.
func changesNothing(fullMethod string) bool {
	service, method, _ := strings.Cut(strings.TrimPrefix(fullMethod, "/"), "/")
	if service == grpc_health_v1.Health_ServiceDesc.ServiceName || strings.HasPrefix(service, "grpc.reflection.") {
		return true
	}
	found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service + "." + method))
	return err == nil && found.Options().(*descriptorpb.MethodOptions).GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS
}

// call is one call of the API, as the audit sees it.
type call struct {
	log          zerolog.Logger
	method, from string
	caller       pki.Identity
	audited      bool
}

// authorize says who calls, and whether they may.
func (n *Node) authorize(ctx context.Context, method string) (*call, error) {
	remote, _ := peer.FromContext(ctx)
	c := &call{log: n.log, method: method, from: remote.Addr.String(), audited: !changesNothing(method)}
	if !n.config.guards("api") {
		return c, n.admit(method)
	}
	var err error
	if c.caller, err = n.security.credentials.Caller(remote.Addr); err != nil {
		n.security.refused.WithLabelValues("certificate").Inc()
		return c, status.Error(codes.Unauthenticated, err.Error())
	}
	if c.audited && c.caller.Role == pki.ReadOnly {
		n.security.refused.WithLabelValues("role").Inc()
		return c, status.Errorf(codes.PermissionDenied, "the certificate of %q is read-only, and this call needs an admin's", c.caller.Name)
	}
	return c, n.admit(method)
}

func (n *Node) guardCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
	c, err := n.authorize(ctx, info.FullMethod)
	if err == nil {
		response, err = handle(ctx, request)
	}
	if batch, is := request.(*api.BatchRequest); is && err == nil {
		c.auditBatch(batch, response.(*api.BatchResponse))
	} else if c.audited {
		c.audit(request, response, err)
	}
	return response, err
}

// guardStream audits a stream as it begins, since it may run for days.
func (n *Node) guardStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	c, err := n.authorize(stream.Context(), info.FullMethod)
	switch {
	case !c.audited && err == nil:
		return handle(service, stream)
	case err == nil:
		return handle(service, auditedStream{stream, c})
	case c.audited:
		c.audit(nil, nil, err)
	}
	return err
}

type auditedStream struct {
	grpc.ServerStream
	call *call
}

func (s auditedStream) RecvMsg(request any) error {
	err := s.ServerStream.RecvMsg(request)
	if err == nil {
		s.call.audit(request, nil, nil)
	}
	return err
}

// line has no level, so that log_level cannot hide it.
func (c *call) line(outcome codes.Code) *zerolog.Event {
	line := c.log.Log().Str("audit", c.method[strings.LastIndex(c.method, "/")+1:]).Str("from", c.from).Stringer("outcome", outcome)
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
