package sim

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// outstandingRequests is how many PFCP requests run at once. That many requests fit a gateway's socket
// buffer of the kernel's default size.
const outstandingRequests = 64

var errNoSession = smf.Refusal(ie.CauseSessionContextNotFound)

// SMF creates and deletes a Load's sessions over PFCP, so it works with any gateway. It uses a
// session's downlink TEID as the session's SEID.
type SMF struct {
	load        *Load
	client      *smf.Client
	usage       usageTotals
	dataReports chan uint64 // the SEIDs of Downlink Data Reports for the extra idle UEs
	result      Signalling
}

// Signalling sums up a Load's PFCP exchanges.
type Signalling struct {
	smf.Counts
	// SessionsUnknown counts the sessions that the gateway no longer had when they were deleted.
	SessionsUnknown int `json:"sessions_unknown"`
	// Usage is nil if the sessions were kept, since their last reports are then still to come.
	Usage *Usage `json:"usage,omitempty"`
}

// Faults describes what went wrong. Usage that is too low is not a fault, since a
// node that dies loses its latest counts.
func (s Signalling) Faults() (faults []string) {
	add := func(count uint64, text string) {
		if count > 0 {
			faults = append(faults, fmt.Sprint(count, " ", text))
		}
	}
	add(s.Unanswered, "PFCP requests went unanswered")
	add(s.Malformed, "PFCP messages were malformed")
	add(s.Restarts, "changes of the recovery time stamp would have ended the association")
	add(uint64(s.SessionsUnknown), "sessions were gone before they were deleted")
	if s.Usage != nil {
		add(s.Usage.Overcounted, "subscribers were reported to have used more than was sent")
	}
	return faults
}

// newSMF sets up the association for a Load. It creates no sessions yet.
func newSMF(ctx context.Context, testbed lab.Testbed, l *Load) (s *SMF, err error) {
	s = &SMF{load: l, usage: usageTotals{reported: make([]smf.Volume, len(l.subscribers))}, dataReports: make(chan uint64, idleUECount)}
	s.client, err = l.options.PFCP.associate(ctx, testbed, func(report *smf.Message) {
		s.usage.add(report)
		if _, paging := report.DownlinkData(); paging && indexOf(uint32(report.SEID)) >= MaxSessions {
			select {
			case s.dataReports <- report.SEID:
			default: // the receiving goroutine must not block
			}
		}
	})
	return s, err
}

// Result returns the summary, which is complete once the Load is closed.
func (s *SMF) Result() Signalling { return s.result }

// Heartbeat sends a Heartbeat Request, so that a restart of the gateway shows in the Result.
func (s *SMF) Heartbeat(ctx context.Context) error {
	_, err := s.client.Heartbeat(ctx)
	return err
}

// idleSession describes a subscriber's PFCP session with no downlink tunnel yet. If the gateway
// does not allocate F-TEIDs, they are derived from the subscriber's index. The generation counts how often the
// subscriber's session has been replaced.
func (p ueProfile) idleSession(client *smf.Client, index int, generation uint8) *smf.Session {
	session := &smf.Session{SEID: uint64(downlinkTEID(index, generation)), QFI: p.qfi, OverIPv4: p.ran.Is4()}
	if p.ue.Is4() {
		session.IPv4 = p.ue.Netip()
	}
	if !p.ue.Is4() || p.dualStack {
		session.IPv6 = subscriberAddress(inet.V6, index).Netip()
	}
	if !client.Has(smf.FTUP) {
		at := func(teid int) smf.Tunnel {
			return smf.Tunnel{TEID: uint32(teid), V4: lab.GTPU[inet.V4], V6: lab.GTPU[inet.V6]}
		}
		session.Uplink, session.Advertisements = at(2*index+2), at(2*index+3) // two TEIDs for each subscriber, never 0
	}
	return session
}

// attach establishes a subscriber's session. An LTE session gets its downlink tunnel at once, and a
// 5G session in a second request.
func (s *SMF) attach(ctx context.Context, index int, generation uint8) (assignment, error) {
	profile := s.load.subscribers[index].profile
	session := profile.idleSession(s.client, index, generation)
	session.Threshold = s.load.options.PFCP.Threshold
	baseStation := smf.TunnelAt(profile.ran.Netip(), downlinkTEID(index, generation))
	if profile.qfi == 0 {
		session.Downlink = baseStation
	}
	_, err := s.client.Establish(ctx, session)
	if err == nil && profile.qfi != 0 {
		_, err = s.client.Activate(ctx, session, baseStation)
	}
	gateway := session.Uplink.V4
	if profile.ran.Family() == inet.V6 {
		gateway = session.Uplink.V6
	}
	if err == nil && !gateway.IsValid() {
		err = fmt.Errorf("the gateway's F-TEID has no address that the base station %v can reach; choose another --family", profile.ran)
	}
	return assignment{
		seid:       session.GatewaySEID,
		gateway:    inet.AddrFrom(gateway),
		uplinkTEID: session.Uplink.TEID,
		generation: generation,
	}, err
}

// call sends a request for a subscriber's session, and adds the usage in the answer to the totals.
func (s *SMF) call(ctx context.Context, index int, request func(context.Context, *smf.Session) (*smf.Message, error)) error {
	assigned := &s.load.subscribers[index].assignment
	answer, err := request(ctx, &smf.Session{SEID: uint64(downlinkTEID(index, assigned.generation)), GatewaySEID: assigned.seid})
	if err == nil {
		s.usage.add(answer)
	}
	return err
}

// create gives every subscriber its first session.
func (s *SMF) create(ctx context.Context) error {
	bar := cli.Progress("creating sessions", len(s.load.subscribers))
	defer bar.Close()
	return concurrently(ctx, len(s.load.subscribers), outstandingRequests, func(ctx context.Context, index int) error {
		assigned, err := s.attach(ctx, index, 0)
		s.load.subscribers[index].assign(assigned)
		if errors.Is(err, smf.Refusal(ie.CauseRuleCreationModificationFailure)) {
			err = fmt.Errorf("%w; has a run without --pfcp kept its sessions? Another such run deletes them", err)
		}
		barErr := bar.Add(1)
		return errors.Join(err, barErr)
	})
}

// replace deletes the sessions of some subscribers, and establishes their next sessions.
func (s *SMF) replace(ctx context.Context, indices []int) replacement {
	assignments, begun := make([]assignment, len(indices)), time.Now()
	if err := concurrently(ctx, len(indices), outstandingRequests, func(ctx context.Context, i int) (err error) {
		err = s.call(ctx, indices[i], s.client.Delete)
		if err == nil {
			assignments[i], err = s.attach(ctx, indices[i], s.load.subscribers[indices[i]].generation+1)
		}
		return err
	}); err != nil {
		return replacement{err: err}
	}
	return replacement{assignments: assignments, slowest: time.Since(begun)}
}

// callAll sends a request for every session, and returns how many sessions the gateway does not know.
func (s *SMF) callAll(ctx context.Context, request func(context.Context, *smf.Session) (*smf.Message, error)) (int, error) {
	var unknown atomic.Int64
	err := concurrently(ctx, len(s.load.subscribers), outstandingRequests, func(ctx context.Context, index int) error {
		if s.load.subscribers[index].seid == 0 {
			return nil
		}
		err := s.call(ctx, index, request)
		if errors.Is(err, errNoSession) {
			unknown.Add(1)
			return nil
		}
		return err
	})
	return int(unknown.Load()), err
}

// missing queries every session, and counts the sessions that the gateway does not know.
func (s *SMF) missing(ctx context.Context) (int, error) { return s.callAll(ctx, s.client.Query) }

// close completes the Result and closes the client. With deleting, it first deletes the
// sessions, checks their usage, and releases the association.
func (s *SMF) close(deleting bool) (err error) {
	if deleting {
		s.result.SessionsUnknown, err = s.callAll(context.Background(), s.client.Delete)
		s.result.Usage = s.usage.awaitFinal(s.load.subscribers)
	}
	s.result.Counts = s.client.Counts()
	if deleting {
		releaseAssociation(s.client)
	}
	return errors.Join(err, s.client.Close())
}
