// Package grpcapi is the gRPC API on top of the RIB. It checks sessions,
// chooses their IDs, TEIDs and nodes, and moves them when nodes come and go. Every
// node runs one, and they share no state but the RIB.
package grpcapi

import (
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/ribpartition"
)

// Controller implements the API's services.
type Controller struct {
	api.UnimplementedSessionsServer
	api.UnimplementedClusterServer
	api.UnimplementedServicesServer

	rib      *ribpartition.RIB
	serving  func() failover.NodeSet
	sessions *sessions.Manager
	// forwarder may be used once the node has started.
	forwarder link.Forwarder
}

// New returns a controller that may be called once rib has started and Attach was called. Serving
// says which nodes take traffic.
func New(rib *ribpartition.RIB, manager *sessions.Manager, serving func() failover.NodeSet) *Controller {
	return &Controller{rib: rib, sessions: manager, serving: serving}
}

// Attach gives the controller its node's forwarder.
func (c *Controller) Attach(forwarder link.Forwarder) { c.forwarder = forwarder }

func invalid(err error) error { return status.Error(codes.InvalidArgument, err.Error()) }

func parseID(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 16, 64)
	if err != nil || id == 0 {
		return 0, status.Errorf(codes.InvalidArgument, "%.64q is not a session ID, which is 16 hexadecimal digits", text)
	}
	return id, nil
}

func notFound(id uint64) error {
	return status.Errorf(codes.NotFound, "there is no session %s", sessions.FormatID(id))
}
