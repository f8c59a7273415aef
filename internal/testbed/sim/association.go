package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	// smfNodeID is a Node ID that no real SMF has. It is the same in every run, so the
	// gateway deletes the sessions that an earlier run left.
	smfNodeID = "epcsim.invalid"
	// releaseTimeout is short, because some gateways never answer a release.
	releaseTimeout = 2 * time.Second
)

// PFCPOptions say how the simulated SMF reaches a gateway, and how it behaves.
type PFCPOptions struct {
	Gateway netip.AddrPort
	// SMF is the simulator's own address. The default is lab.SMF with a free port. On PFCP's
	// standard port, where the simulator takes a real SMF's place, the address is also its Node ID.
	SMF netip.AddrPort
	// Threshold is the number of bytes after which a session's usage is reported. 0 means the default.
	Threshold uint64
	// Attempts is the most times that a request is sent. 0 means 3, as in Open5GS.
	Attempts int
}

// associate starts an SMF in the testbed, and sets up its association with the gateway.
// The gateway's requests, except heartbeats, are passed to onReport, which may be nil.
func (o PFCPOptions) associate(ctx context.Context, testbed lab.Testbed, onReport func(*smf.Message)) (*smf.Client, error) {
	socket, err := testbed.ListenUDP(cmp.Or(o.SMF, netip.AddrPortFrom(lab.SMF, 0)))
	if err != nil {
		return nil, fmt.Errorf("start the SMF: %w", err)
	}
	options := smf.Options{Gateway: o.Gateway, NodeID: smfNodeID, Attempts: o.Attempts, OnReport: onReport}
	if o.SMF.Port() == smf.Port {
		options.NodeID = o.SMF.Addr().String()
	}
	client := smf.New(socket, options)
	if _, err = client.Associate(ctx); err == nil {
		// Some gateways learn of a new SMF only from a heartbeat, and then delete all its sessions.
		_, err = client.Heartbeat(ctx)
	}
	if err == nil {
		return client, nil
	}
	if errors.Is(err, smf.ErrNoAnswer) && options.NodeID == smfNodeID {
		err = fmt.Errorf("%w; a gateway that looks up its peers' Node IDs needs --smf %v", err, lab.SMF)
	}
	return nil, errors.Join(err, client.Close())
}

// releaseAssociation ends the association once its sessions are deleted. A failure does not matter.
func releaseAssociation(client *smf.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), releaseTimeout)
	defer cancel()
	_ = client.Release(ctx)
}
