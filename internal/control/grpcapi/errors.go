package grpcapi

import (
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/internal/control/sessions"
)

// invalidArgument returns the API's error for a request that is wrong in itself.
func invalidArgument(err error) error { return status.Error(codes.InvalidArgument, err.Error()) }

// failedPrecondition returns the API's error for a request that the cluster's present state does not allow.
func failedPrecondition(format string, args ...any) error {
	return status.Errorf(codes.FailedPrecondition, format, args...)
}

// sessionNotFound returns the API's error for an ID that no session has.
func sessionNotFound(id uint64) error {
	return status.Errorf(codes.NotFound, "there is no session %s", sessions.FormatID(id))
}

// parseID parses a session ID from a request, or returns the API's error for a malformed ID. No session has the ID 0.
func parseID(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 16, 64)
	if err != nil || id == 0 {
		return 0, status.Errorf(codes.InvalidArgument, "%.64q is not a session ID, which is 16 hexadecimal digits", text)
	}
	return id, nil
}
