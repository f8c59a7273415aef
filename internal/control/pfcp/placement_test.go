package pfcp

import (
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

func TestTheFirstMatchingPlacementRuleWins(t *testing.T) {
	parsed, err := settings.Parse(map[string]string{
		"gtpu_addresses": "198.18.0.1",
		"pfcp.placement": "ran:192.0.2.0/24=n1,instance:ims=region:west,pool:100.64.0.0/16=n3",
	})
	if err != nil {
		t.Fatal(err)
	}
	cluster := &clusterState{Settings: &parsed, meta: &ribpb.Meta{Members: []*ribpb.Member{
		{Name: "N1", Profile: &ribpb.Profile{Region: "West"}},
	}}}
	inPool, inIMS := createPDR(1, fromCore, ueIPv4("100.64.0.1")), ie.NewAPNDNN("ims")
	for _, test := range []struct {
		name  string
		rules []*ie.IE
		want  string // NODE/REGION, as the members spell them
	}{
		{"by base station", ies(inPool, inIMS, createFAR(1, toAccess, gtpuTunnel(9, "192.0.2.1"))), "N1/"},
		{"by network instance", ies(inPool, inIMS, createFAR(1, toAccess, gtpuTunnel(9, "198.51.100.1"))), "/West"},
		{"by UE address", ies(inPool), "n3/"},
		{"no rule matches", ies(createPDR(1, fromCore, ueIPv4("100.65.0.1"))), ""},
	} {
		var got string
		if placement := cluster.placementFor(establish(t, test.rules...)); placement != nil {
			node, region := cluster.targetOf(placement)
			got = node + "/" + region
		}
		if got != test.want {
			t.Errorf("%s: got %q, want %q", test.name, got, test.want)
		}
	}
}
