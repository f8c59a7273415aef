package grpcapi

import (
	"maps"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
)

// serviceRequest returns a request for a load-balanced service with one back end.
func serviceRequest(address, backend string) *api.SetServiceRequest {
	return &api.SetServiceRequest{Service: &api.Service{Address: address, Backends: []*api.Backend{{Address: backend}}}}
}

func TestAServiceThatConflictsWithTheClusterIsRefused(t *testing.T) {
	const address, backend, own = "198.18.3.1", "198.18.2.2", "is one of the cluster's own addresses"
	for _, test := range []struct {
		request  *api.SetServiceRequest
		settings map[string]string
		code     codes.Code
		text     string
	}{
		{&api.SetServiceRequest{}, nil, codes.InvalidArgument, "not a unicast IP address"},
		{serviceRequest("198.18.0.1", backend), nil, codes.FailedPrecondition, own},  // the GTP-U address
		{serviceRequest(address, "192.0.2.2"), nil, codes.FailedPrecondition, own},   // a node on the control network
		{serviceRequest(address, "203.0.113.3"), nil, codes.FailedPrecondition, own}, // a node on the interconnect
		{serviceRequest(address, backend), map[string]string{"pfcp.address": address}, codes.FailedPrecondition, own},
		{serviceRequest(address, backend), map[string]string{"protected": "198.18.3.0/24"}, codes.FailedPrecondition, "protected"},
		{serviceRequest(address, backend), map[string]string{"downlink_key": "flow"}, codes.FailedPrecondition, "downlink_key"},
	} {
		c := newTestCluster(t)
		maps.Copy(c.store.Meta().Settings, test.settings)
		_, err := c.SetService(t.Context(), test.request)
		expectError(t, err, test.code, test.text)
		if services := c.services(); len(services) > 0 {
			t.Errorf("%v was stored", services)
		}
	}
}

func TestOnlyTheFirstOfTwoEqualChangesToAServiceCounts(t *testing.T) {
	// After a lost answer the RIB runs the edit again, and that run finds nothing left to change.
	for _, fault := range []sessionstest.Fault{sessionstest.NoFault, sessionstest.AnswerLost} {
		c := newTestCluster(t)
		c.store.Inject(fault)
		for _, wantChanged := range []bool{true, false} {
			got, err := c.SetService(t.Context(), serviceRequest("2001:DB8:3:0::1", "2001:db8:2::2"))
			if err != nil || got.Changed != wantChanged || got.Service.GetAddress() != "2001:db8:3::1" {
				t.Errorf("got %v and %v, want changed to be %v", got, err, wantChanged)
			}
		}
		c.store.Inject(fault)
		for _, want := range []codes.Code{codes.OK, codes.NotFound} {
			_, err := c.DeleteService(t.Context(), &api.DeleteServiceRequest{Address: "2001:db8:3:0:0::1"})
			expectError(t, err, want, "")
		}
	}
}
