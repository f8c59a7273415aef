package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
)

// EachSession calls visit with every session or, if node is not empty, with the sessions that the node handles.
// It stops at the first error of visit.
func (c *Client) EachSession(ctx context.Context, node string, visit func(*api.Session) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.ListSessions(ctx, &api.ListSessionsRequest{Node: node})
	for err == nil {
		var response *api.ListSessionsResponse
		response, err = stream.Recv()
		for _, session := range response.GetSessions() {
			if err := visit(session); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// Await polls the cluster's status until accept returns true, and returns that status. If ctx ends
// first, the error lists the problems in the last status.
func (c *Client) Await(ctx context.Context, accept func(*api.Status) bool) (*api.Status, error) {
	var problem string
	for {
		current, err := c.GetStatus(ctx, &api.GetStatusRequest{})
		if err == nil && accept(current) {
			return current, nil
		}
		if err == nil {
			problem = strings.Join(current.Problems, "; ")
		} else if ctx.Err() == nil || problem == "" {
			problem = status.Convert(err).Message()
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("gave up waiting: %s", cmp.Or(problem, "the cluster is healthy, but not as expected"))
		case <-time.After(retryPause):
		}
	}
}
