package grpcapi

import (
	"fmt"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

func TestChangingANode(t *testing.T) {
	const (
		add, replace  = api.ChangeNodeRequest_CHANGE_ADD, api.ChangeNodeRequest_CHANGE_REPLACE
		drain, resume = api.ChangeNodeRequest_CHANGE_DRAIN, api.ChangeNodeRequest_CHANGE_RESUME
		remove        = api.ChangeNodeRequest_CHANGE_REMOVE

		n0Address, n1Address, free    = "192.0.2.1:7401", "192.0.2.2:7401", "192.0.2.99:7401"
		invalid, precondition, exists = codes.InvalidArgument, codes.FailedPrecondition, codes.AlreadyExists
	)
	type edit = func(*ribpb.Meta)
	wish := func(wish ribpb.Member_Wish) edit { return func(meta *ribpb.Meta) { meta.Members[0].Wish = wish } }
	gains := func(index uint32) edit {
		return func(meta *ribpb.Meta) {
			meta.Members = append(meta.Members, &ribpb.Member{Index: index, Name: "new", Address: free})
		}
	}
	n1HasLeft := func(meta *ribpb.Meta) { meta.Members = append(meta.Members[:1], meta.Members[2]) }
	othersAreOut := func(meta *ribpb.Meta) { meta.Members[1].Failed, meta.Members[2].Wish = true, ribpb.Member_WISH_DRAIN }
	noInterconnect := func(meta *ribpb.Meta) { meta.Members[1].Profile.InterconnectAddresses = nil }
	full := func(meta *ribpb.Meta) {
		for index := uint32(len(meta.Members)); index < failover.MaxNodes; index++ {
			meta.Members = append(meta.Members, &ribpb.Member{Index: index, Name: fmt.Sprint("n", index)})
		}
	}
	for i, test := range []struct {
		before        edit
		dead          failover.NodeSet
		change        api.ChangeNodeRequest_Change
		name, address string
		want          edit // nil if the members must stay as they were
		code          codes.Code
		text          string
	}{
		{change: add, name: "new", address: free, want: gains(3)},
		{change: add, name: "new", address: free, before: n1HasLeft, want: gains(1)},
		{change: add, name: "n0", address: n0Address},
		{change: add, name: "n0", address: free, code: exists, text: "n0 is a member already"},
		{change: add, name: "new", address: n1Address, code: exists, text: "is the address of n1"},
		{change: add, name: "bad name", address: free, code: invalid, text: "the name"},
		{change: add, name: "new", address: "192.0.2.99", code: invalid, text: "an IP address and a port"},
		{change: add, name: "new", address: free, before: full, code: precondition, text: "limit of 64 nodes"},
		{change: add, name: "new", address: free, before: noInterconnect, code: precondition, text: "interconnect link first"},

		{change: drain, name: "n0", want: wish(ribpb.Member_WISH_DRAIN)},
		{change: remove, name: "n0", want: wish(ribpb.Member_WISH_LEAVE)},
		{change: resume, name: "n0", before: wish(ribpb.Member_WISH_DRAIN), want: wish(ribpb.Member_WISH_SERVE)},
		{change: drain, name: "n0", before: othersAreOut, code: precondition, text: "no other node could take the work of n0"},
		{change: remove, name: "n0", before: othersAreOut, code: precondition, text: "no other node could take the work of n0"},
		{change: drain, name: "n9", code: invalid, text: "there is no node"},
		{name: "n0", code: invalid, text: "change is required"},

		{change: replace, name: "n0", address: free, dead: failover.SetOf(0), want: func(m *ribpb.Meta) { m.Members[0].Address = free }},
		{change: replace, name: "n0", address: n0Address},
		{change: replace, name: "n0", address: free, code: precondition, text: "n0 is serving"},
		{change: replace, name: "n0", address: n1Address, dead: failover.SetOf(0), code: exists, text: "is the address of n1"},
	} {
		t.Run(fmt.Sprint(i, " ", test.change), func(t *testing.T) {
			c := newTestCluster(t)
			c.dead = test.dead
			if test.before != nil {
				test.before(c.store.Meta())
			}
			want := proto.CloneOf(c.store.Meta())
			if test.want != nil {
				test.want(want)
			}
			_, err := c.ChangeNode(t.Context(), &api.ChangeNodeRequest{Change: test.change, Name: test.name, Address: test.address})
			expectError(t, err, test.code, test.text)
			got := c.store.Meta()
			want.Version = got.Version
			if !proto.Equal(got, want) {
				t.Errorf("the members are %v, want %v", got.Members, want.Members)
			}
		})
	}
}
