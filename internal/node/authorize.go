package node

import (
	"context"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/pki"
)

// isReadOnly reports whether a gRPC method is open to a read-only certificate, and needs no audit. It goes by the
// option NO_SIDE_EFFECTS in the .proto file, so a new method needs an admin's certificate until
// the method has that option.
func isReadOnly(fullMethod string) bool {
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

// authorize identifies the caller of an API method by its certificate, and returns an error if the caller may not make
// the call. A refusal is counted, and audited unless the method is read-only. Without TLS, every call is allowed.
func (n *Node) authorize(ctx context.Context, method string) (*apiCall, error) {
	remote, _ := peer.FromContext(ctx)
	call := &apiCall{log: n.log, method: method, from: remote.Addr.String(), privileged: !isReadOnly(method)}
	if !n.config.RequiresTLS("api") {
		return call, nil
	}
	var err error
	call.caller, err = n.tls.credentials.Caller(remote.Addr)
	switch {
	case err != nil:
		n.tls.refused.WithLabelValues("certificate").Inc()
		err = status.Error(codes.Unauthenticated, err.Error())
	case call.privileged && call.caller.Role == pki.ReadOnly:
		n.tls.refused.WithLabelValues("role").Inc()
		err = status.Errorf(codes.PermissionDenied, "the certificate of %q is read-only, and this call needs an admin's", call.caller.Name)
	}
	if err != nil && call.privileged {
		call.log = n.tls.refusedCallLog
		call.audit(nil, nil, err)
	}
	return call, err
}

// authorizeHeaders refuses a call before its request is read, since a decoded request can take 35 times as much
// memory as its encoding. The interceptors authorize the call again, because a caller could hold its request back
// until it has lost access.
func (n *Node) authorizeHeaders(ctx context.Context, info *tap.Info) (context.Context, error) {
	_, err := n.authorize(ctx, info.FullMethodName)
	return ctx, err
}

// authorizeUnary is a gRPC interceptor that authorizes a unary call, and audits its outcome.
func (n *Node) authorizeUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	call, err := n.authorize(ctx, info.FullMethod)
	if err != nil {
		return nil, err
	}
	var response any
	if err = n.requireStarted(info.FullMethod); err == nil {
		response, err = handle(ctx, request)
	}
	if batch, ok := request.(*api.BatchRequest); ok && err == nil {
		call.auditBatch(batch, response.(*api.BatchResponse))
	} else if call.privileged {
		call.audit(request, response, err)
	}
	return response, err
}

// authorizeStream is a gRPC interceptor that authorizes and audits a streaming call.
// It also limits how many session listings each certificate has under way.
func (n *Node) authorizeStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	call, err := n.authorize(stream.Context(), info.FullMethod)
	if err != nil {
		return err
	}
	if err := n.requireStarted(info.FullMethod); err != nil {
		if call.privileged {
			call.audit(nil, nil, err)
		}
		return err
	}
	if info.FullMethod == api.Sessions_ListSessions_FullMethodName {
		// Listings are counted by the certificate's serial number. Without TLS that is empty, so all callers share one
		// limit.
		if err := n.listings.acquire(call.caller.Serial); err != nil {
			return err
		}
		defer n.listings.release(call.caller.Serial)
	}
	return handle(service, authorizedStream{ServerStream: stream, node: n, call: call})
}

// authorizedStream wraps a streaming call, which may run for days. So the call is audited when its
// request arrives rather than when it ends, and is authorized again for each response.
type authorizedStream struct {
	grpc.ServerStream
	node *Node
	call *apiCall
}

// RecvMsg receives a request, and audits it if the call is privileged.
func (s authorizedStream) RecvMsg(request any) error {
	err := s.ServerStream.RecvMsg(request)
	if err == nil && s.call.privileged {
		s.call.audit(request, nil, nil)
	}
	return err
}

// SendMsg sends a response, unless the caller has lost access since the call began.
func (s authorizedStream) SendMsg(response any) error {
	if _, err := s.node.authorize(s.Context(), s.call.method); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(response)
}
