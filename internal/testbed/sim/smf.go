package sim

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// outstanding requests fit a gateway's socket of the kernel's default size.
const outstanding = 64

var errNoSession = smf.Refusal(ie.CauseSessionContextNotFound)

// SMF makes a Load's sessions over PFCP, and knows nothing else of the gateway.
// A session's SEID is its downlink TEID.
type SMF struct {
	load   *Load
	client *smf.Client
	ledger ledger
	pages  chan uint64 // the SEIDs of Downlink Data Reports
	result Signalling
}

// Signalling is how a Load's PFCP went.
type Signalling struct {
	smf.Counts
	// SessionsUnknown counts those that the gateway no longer had when they were deleted.
	SessionsUnknown int `json:"sessions_unknown"`
	// Usage is nil if the sessions were kept, since their last reports are then still to come.
	Usage *Usage `json:"usage,omitempty"`
}

// Faults lists what went wrong. Usage that is too low is not among them, since a
// node that dies takes its last counts with it.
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

func newSMF(ctx context.Context, testbed lab.Testbed, l *Load) (s *SMF, err error) {
	s = &SMF{load: l, ledger: ledger{reported: make([]smf.Volume, len(l.subscribers))}, pages: make(chan uint64, sleepers)}
	s.client, err = l.options.PFCP.associate(ctx, testbed, func(report *smf.Message) {
		s.ledger.credit(report)
		if _, paging := report.DownlinkData(); paging && indexOf(uint32(report.SEID)) >= MaxSessions {
			select {
			case s.pages <- report.SEID:
			default:
			}
		}
	})
	return s, err
}

// Result is complete once the Load is closed.
func (s *SMF) Result() Signalling { return s.result }

// Heartbeat shows, in the Result, whether the gateway has restarted.
func (s *SMF) Heartbeat(ctx context.Context) error {
	_, err := s.client.Heartbeat(ctx)
	return err
}

// idleSession is a subscriber's session before a base station has answered.
func (p profile) idleSession(client *smf.Client, index int, generation uint8) *smf.Session {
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
		session.Uplink, session.Advertisements = at(2*index+2), at(2*index+3)
	}
	return session
}

// attach gives an LTE session its tunnel at once, and a 5G one in a second request.
func (s *SMF) attach(ctx context.Context, index int, generation uint8) (grant, error) {
	who := s.load.subscribers[index].who
	session, station := who.idleSession(s.client, index, generation), smf.TunnelAt(who.ran.Netip(), downlinkTEID(index, generation))
	if session.Threshold = s.load.options.PFCP.Threshold; who.qfi == 0 {
		session.Downlink = station
	}
	_, err := s.client.Establish(ctx, session)
	if err == nil && who.qfi != 0 {
		_, err = s.client.Activate(ctx, session, station)
	}
	gateway := []netip.Addr{session.Uplink.V4, session.Uplink.V6}[who.ran.Family()]
	if err == nil && !gateway.IsValid() {
		err = fmt.Errorf("the gateway's F-TEID has no address that the base station %v can reach; choose another --family", who.ran)
	}
	return grant{seid: session.GatewaySEID, gateway: inet.AddrFrom(gateway), uplinkTEID: session.Uplink.TEID, generation: generation}, err
}

// call makes a request of a subscriber's session, and credits the usage in its answer.
func (s *SMF) call(ctx context.Context, index int, request func(context.Context, *smf.Session) (*smf.Message, error)) error {
	granted := &s.load.subscribers[index].grant
	answer, err := request(ctx, &smf.Session{SEID: uint64(downlinkTEID(index, granted.generation)), GatewaySEID: granted.seid})
	if err == nil {
		s.ledger.credit(answer)
	}
	return err
}

func (s *SMF) create(ctx context.Context) error {
	bar := cli.Progress("creating sessions", len(s.load.subscribers))
	defer bar.Close()
	return concurrently(ctx, len(s.load.subscribers), outstanding, func(ctx context.Context, index int) error {
		granted, err := s.attach(ctx, index, 0)
		if s.load.subscribers[index].take(granted); errors.Is(err, smf.Refusal(ie.CauseRuleCreationModificationFailure)) {
			err = fmt.Errorf("%w; has a run without --pfcp kept its sessions? Another such run deletes them", err)
		}
		return errors.Join(err, bar.Add(1))
	})
}

func (s *SMF) replace(ctx context.Context, indices []int) replacement {
	grants, begun := make([]grant, len(indices)), time.Now()
	if err := concurrently(ctx, len(indices), outstanding, func(ctx context.Context, i int) (err error) {
		if err = s.call(ctx, indices[i], s.client.Delete); err == nil {
			grants[i], err = s.attach(ctx, indices[i], s.load.subscribers[indices[i]].generation+1)
		}
		return err
	}); err != nil {
		return replacement{err: err}
	}
	return replacement{grants: grants, slowest: time.Since(begun)}
}

// callAll counts the sessions that the gateway does not know.
func (s *SMF) callAll(ctx context.Context, request func(context.Context, *smf.Session) (*smf.Message, error)) (int, error) {
	var unknown atomic.Int64
	err := concurrently(ctx, len(s.load.subscribers), outstanding, func(ctx context.Context, index int) error {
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

func (s *SMF) missing(ctx context.Context) (int, error) { return s.callAll(ctx, s.client.Query) }

func (s *SMF) close(deleting bool) (err error) {
	if deleting {
		s.result.SessionsUnknown, err = s.callAll(context.Background(), s.client.Delete)
		s.result.Usage = s.ledger.audit(s.load.subscribers)
	}
	if s.result.Counts = s.client.Counts(); deleting {
		release(s.client)
	}
	return errors.Join(err, s.client.Close())
}
