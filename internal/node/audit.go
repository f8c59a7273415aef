package node

import (
	"path"
	"slices"

	"github.com/rs/zerolog"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/pki"
)

// These limits keep an audit line within 48 KiB, above which journald would split it.
const (
	maxAuditedMethod  = 64      // bytes of a method's name
	maxAuditedRequest = 4 << 10 // bytes of an encoded request; a larger one is left out
	maxAuditedID      = 16      // bytes of a session's ID in a batch
	maxAuditedIDs     = 1000    // session IDs on one line
)

// apiCall describes one call of the API for the audit log, which records who changed what.
type apiCall struct {
	log    zerolog.Logger
	method string       // the full gRPC name
	from   string       // the caller's address and port
	caller pki.Identity // from the caller's certificate; zero without TLS
	// privileged says that the method is not read-only, so the call needs an admin's certificate and is audited.
	privileged bool
}

// auditLine begins a line of the audit log. The line has no level, so that log_level cannot hide it.
func (c *apiCall) auditLine(outcome codes.Code) *zerolog.Event {
	name := path.Base(c.method)
	line := c.log.Log().Str("audit", name[:min(len(name), maxAuditedMethod)]).Str("from", c.from).Stringer("outcome", outcome)
	if c.caller.Role != "" {
		line.Str("by", c.caller.Name).Str("role", string(c.caller.Role)).Str("serial", c.caller.Serial)
	}
	return line
}

// audit logs the call with its request, its error, and the ID of any session that the call returned.
// Each argument may be nil.
func (c *apiCall) audit(request, response any, err error) {
	line := c.auditLine(status.Code(err))
	if message, ok := request.(proto.Message); ok && proto.Size(message) <= maxAuditedRequest {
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

// auditBatch logs a batch of writes, grouped by the kind of change and its outcome.
// It names every session that the batch changed, or may have, and only counts the other writes.
func (c *apiCall) auditBatch(request *api.BatchRequest, response *api.BatchResponse) {
	type group struct {
		change  string
		outcome codes.Code
	}
	idsByGroup := map[group][]string{}
	for i, write := range request.Writes {
		result := response.Results[i]
		change, id := "add", result.GetSession().GetId()
		if update := write.GetUpdate(); update != nil {
			change, id = "update", update.GetSession().GetId()
		} else if deletion := write.GetDelete(); deletion != nil {
			change, id = "delete", deletion.Id
		}
		key := group{change, codes.Code(result.Code)}
		idsByGroup[key] = append(idsByGroup[key], id[:min(len(id), maxAuditedID)])
	}
	for key, ids := range idsByGroup {
		line := func() *zerolog.Event {
			return c.auditLine(key.outcome).Str("request_id", request.RequestId).Str("change", key.change)
		}
		// A write that ended as Unavailable may still have been applied, but a failed add has no ID to name.
		namesSessions := key.outcome == codes.OK || key.outcome == codes.Unavailable && key.change != "add"
		if !namesSessions {
			line().Int("count", len(ids)).Send()
			continue
		}
		for part := range slices.Chunk(ids, maxAuditedIDs) {
			line().Int("count", len(part)).Strs("sessions", part).Send()
		}
	}
}
