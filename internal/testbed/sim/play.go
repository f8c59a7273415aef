package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	maxPeers    = 64
	maxFailures = 20 // after which a replay stops
)

// Played is how a capture's PFCP conversation went.
type Played struct {
	Associations int `json:"associations"`
	Requests     int `json:"requests"`
	Accepted     int `json:"accepted"`
	Refused      int `json:"refused"`
	// Probes counts the packets that were not the capture's, but tried a new rule.
	Probes int `json:"probes"`
	// Buffered counts the packets that the cluster held, and Pages its reports of that.
	// Such a packet counts as sent once a request lets it go.
	Buffered   int      `json:"buffered"`
	Pages      int      `json:"pages"`
	EndMarkers int      `json:"end_markers"`
	Failures   []string `json:"failures"`
}

// player is a conversation under way.
type player struct {
	Played
	testbed  lab.Testbed
	wire     *checker
	atlas    atlas
	model    model
	peers    map[path]*peer
	sent     map[*recorded][]byte
	sighted  sightings
	frame    int // of the last request
	skipped  map[string]int
	sessions int
}

func (c *Capture) newPlayer() *player {
	p := &player{
		Played: Played{Failures: []string{}},
		atlas:  atlas{gateways: c.gateways, teids: map[tunnel]uint32{}, subscribers: map[inet.Addr][]alias{}},
		model:  model{map[uint32]*ruleSet{}, map[inet.Addr]*ruleSet{}},
		peers:  map[path]*peer{}, sent: map[*recorded][]byte{}, sighted: newSightings(), skipped: maps.Clone(c.Skipped),
	}
	delete(p.skipped, notTunnelled)
	delete(p.skipped, notRoutable)
	return p
}

// Play sends the requests of the capture's SMFs to the cluster, with the user packets
// in their places, all at the lab's addresses. The recorder may be nil.
func (c *Capture) Play(ctx context.Context, testbed lab.Testbed, recorder *Recorder) (ReplayResult, error) {
	driver, err := testbed.OpenWire()
	if err != nil {
		return ReplayResult{}, err
	}
	p := c.newPlayer()
	p.testbed, p.wire = testbed, newChecker(newEndpoint(driver))
	p.wire.anyMSS, p.wire.endpoint.recorder = true, recorder
	for i := 0; i < len(c.script) && err == nil && len(p.Failures) < maxFailures; i++ {
		switch next := c.script[i]; {
		case ctx.Err() != nil:
			err = ctx.Err()
		case next.packet != nil:
			p.playPacket(next.packet)
		case c.controls[next.request.path] && next.request.Type != message.MsgTypeSessionReportRequest:
			p.frame = next.request.frame
			if err = p.playRequest(context.WithoutCancel(ctx), next.request); err != nil {
				err = fmt.Errorf("frame %d: %w", p.frame, err)
			}
		}
	}
	p.wire.awaitAtMost(0)
	err = errors.Join(err, p.leave())
	p.wire.endpoint.poll(simulatorMAC, p.wire.check) // for what should never have come
	return p.result(c.Frames), errors.Join(err, driver.Close())
}

func (p *player) result(frames int) ReplayResult {
	sent, unsent := p.sighted.count()
	if p.Associations = len(p.peers); unsent > 0 {
		p.skipped["the recorded rules do not forward it"] = unsent
	}
	return ReplayResult{p.wire.tally(), frames, sent, p.sessions, listSkipped(p.skipped), &p.Played}
}

func (p *player) fail(format string, args ...any) {
	p.Failures = append(p.Failures, fmt.Sprintf("frame %d: %s", p.frame, fmt.Sprintf(format, args...)))
}

func (p *player) peerOn(way path) (*peer, error) {
	if known := p.peers[way]; known != nil {
		return known, nil
	}
	if len(p.peers) == maxPeers {
		return nil, fmt.Errorf("a capture may have at most %d associations", maxPeers)
	}
	socket, err := p.testbed.ListenUDP(netip.AddrPortFrom(lab.SMF, 0))
	if err != nil {
		return nil, err
	}
	const secondsFrom1900 = 2_208_988_800
	now, address := time.Now(), netip.MustParseAddrPort(socket.LocalAddr().String())
	from := &peer{
		path: way, started: uint32(now.Unix() + secondsFrom1900),
		seids: map[uint64]uint64{}, sessions: map[uint64]*ruleSet{}, bySEID: map[uint64]*ruleSet{},
	}
	from.client = smf.New(socket, smf.Options{
		Gateway: lab.PFCP, NodeID: fmt.Sprintf("smf%d.%s", len(p.peers)+1, nodeName), Started: now,
		Tap: func(datagram []byte) { p.wire.endpoint.recorder.datagram(lab.PFCP, address, datagram) },
		OnReport: func(report *smf.Message) {
			if _, paging := report.DownlinkData(); paging {
				from.paged.Store(report.SEID, true)
			}
		},
	})
	p.peers[way] = from
	return from, nil
}

func (p *player) playRequest(ctx context.Context, r *recorded) error {
	from, err := p.peerOn(r.path)
	if err != nil {
		return err
	}
	if changesSession(r.Type) && r.Type != message.MsgTypeSessionEstablishmentRequest && from.seids[r.SEID] == 0 {
		p.skipped["a request for a session that the capture does not establish"]++
		return nil
	}
	// The capture may have begun later, or the recorded gateway may have made the first move.
	if !from.associated && r.Type != message.MsgTypeAssociationSetupRequest && r.Type != message.MsgTypeHeartbeatRequest {
		if _, err := from.client.Associate(ctx); err != nil {
			return err
		}
		from.associated = true
	}
	p.wire.awaitAtMost(0)
	datagram, repeated := p.sent[r]
	if !repeated {
		datagram = p.atlas.translate(from, r.Message)
		p.sent[r] = datagram
	}
	request, err := smf.Parse(datagram)
	if err != nil {
		return err
	}
	answer, err := from.client.Exchange(ctx, datagram)
	if err != nil {
		return err
	}
	if p.Requests++; answer.Err() != nil {
		if p.Refused++; r.answer != nil && r.answer.Err() == nil {
			p.fail("a request of type %d was %v, but the recorded gateway accepted it", r.Type, answer.Err())
		}
		return nil
	}
	if p.Accepted++; !repeated {
		p.follow(from, r, request, answer)
	}
	return nil
}

// follow does in the model what the cluster has agreed to.
func (p *player) follow(from *peer, r *recorded, request, answer *smf.Message) {
	s := from.sessions[request.SEID]
	switch request.Type {
	case message.MsgTypeAssociationSetupRequest:
		if stamp := request.RecoveryStamp(); stamp != from.setupStamp {
			from.endAll()
			from.setupStamp = stamp
		}
		from.associated = true
	case message.MsgTypeAssociationReleaseRequest:
		from.endAll()
		from.associated = false
	case message.MsgTypeSessionDeletionRequest:
		from.end(s)
	case message.MsgTypeSessionEstablishmentRequest:
		s = from.begin(request.SenderSEID(), answer.SenderSEID())
		if p.sessions++; r.answer != nil && r.answer.SenderSEID() != 0 {
			from.seids[r.answer.SenderSEID()] = s.gatewaySEID
		}
		fallthrough
	case message.MsgTypeSessionModificationRequest:
		if r.answer != nil {
			p.atlas.learn(from, r.answer, answer)
		}
		if s != nil {
			p.change(s, request, answer)
		}
	}
}

func (p *player) change(s *ruleSet, request, answer *smf.Message) {
	ended := s.apply(request, answer)
	p.model.list(s)
	held := s.held
	s.held = nil
	for _, t := range held {
		p.await(p.model.through(s, t, maxLoops))
	}
	s.paged = s.paged && len(s.held) > 0
	for _, old := range ended {
		if _, loops := p.model.next(old); loops {
			continue
		}
		if p.wire.await(2*lostAfter, func() bool { return p.wire.ended[old.teid] }) {
			p.EndMarkers++
		} else {
			p.fail("no End Marker came on the old tunnel")
		}
	}
	p.probe(s)
}

// leave removes from the cluster what the capture ends without deleting.
func (p *player) leave() (err error) {
	for _, from := range p.peers {
		if from.associated {
			err = errors.Join(err, from.client.Release(context.Background()))
		}
		if malformed := from.client.Counts().Malformed; malformed > 0 {
			p.fail("%d of the cluster's PFCP messages were malformed", malformed)
		}
		err = errors.Join(err, from.client.Close())
	}
	return err
}
