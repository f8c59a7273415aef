package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	// nodeName is a Node ID that no real SMF has. It is the same in every run, so the
	// gateway clears away what an earlier one left.
	nodeName = "epcsim.invalid"
	// releasePatience is short, as some gateways never answer a release.
	releasePatience = 2 * time.Second
)

// PFCPOptions say how to reach a gateway from where the operator stands.
type PFCPOptions struct {
	Gateway netip.AddrPort
	// SMF is the simulator's own address. By default it is ctl's, with a free port. On
	// PFCP's own port, where it takes a real SMF's place, the address is its Node ID too.
	SMF netip.AddrPort
	// Threshold is the bytes after which a session's usage is reported, if not the default.
	Threshold uint64
	// Attempts is how often a request is sent, if not as often as by a real SMF.
	Attempts int
}

func (o PFCPOptions) associate(ctx context.Context, testbed lab.Testbed, onReport func(*smf.Message)) (*smf.Client, error) {
	socket, err := testbed.ListenUDP(cmp.Or(o.SMF, netip.AddrPortFrom(lab.SMF, 0)))
	if err != nil {
		return nil, fmt.Errorf("start the SMF: %w", err)
	}
	options := smf.Options{Gateway: o.Gateway, NodeID: nodeName, Attempts: o.Attempts, OnReport: onReport}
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
	if errors.Is(err, smf.ErrNoAnswer) && options.NodeID == nodeName {
		err = fmt.Errorf("%w; a gateway that looks up its peers' Node IDs needs --smf %v", err, lab.SMF)
	}
	return nil, errors.Join(err, client.Close())
}

// release is a courtesy, once the sessions are gone.
func release(client *smf.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), releasePatience)
	defer cancel()
	_ = client.Release(ctx)
}

// concurrently makes count calls, so many at a time. After an error it starts no more,
// but lets the others end, so that the caller knows of every session there is.
func concurrently(ctx context.Context, count, outstanding int, call func(ctx context.Context, i int) error) error {
	var next atomic.Int64
	callers, going := errgroup.WithContext(ctx)
	for range min(count, outstanding) {
		callers.Go(func() error {
			uncancelled := context.WithoutCancel(ctx)
			for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
				if err := going.Err(); err != nil {
					return err
				}
				if err := call(uncancelled, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return callers.Wait()
}
