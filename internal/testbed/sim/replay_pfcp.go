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
	maxAssociations = 64
	maxFailures     = 20 // a replay stops after this many
)

// PFCPReplayResult is the result of replaying a capture's PFCP requests.
type PFCPReplayResult struct {
	Associations int `json:"associations"`
	Requests     int `json:"requests"`
	Accepted     int `json:"accepted"`
	Refused      int `json:"refused"`
	// Probes counts the test packets that were not in the capture, but were sent to try the rules.
	Probes int `json:"probes"`
	// Buffered counts the packets sent for the cluster to buffer, and Pages the Downlink Data Reports
	// for them. A buffered packet counts as sent only once a request releases it.
	Buffered   int      `json:"buffered"`
	Pages      int      `json:"pages"`
	EndMarkers int      `json:"end_markers"`
	Failures   []string `json:"failures"`
}

// pfcpReplay is the state of a replay of a capture's PFCP requests and user packets. Each accepted
// request is also applied to a model of the gateway, which predicts where the packets must arrive.
type pfcpReplay struct {
	PFCPReplayResult
	testbed    lab.Testbed
	checker    *checker
	addresses  addressMap
	model      model
	smfs       map[addressPair]*replaySMF  // by the recorded SMF's and gateway's addresses
	sent       map[*recordedRequest][]byte // each request as it was sent, to send the same bytes for a retransmission
	duplicates duplicateFilter
	frame      int            // the frame number of the last request, for messages
	skipped    map[string]int // frames, by reason
	sessions   int            // how many sessions were established
}

// newPFCPReplay prepares a replay. The caller adds the testbed and the checker.
func (c *Capture) newPFCPReplay() *pfcpReplay {
	p := &pfcpReplay{
		PFCPReplayResult: PFCPReplayResult{Failures: []string{}},
		addresses:        addressMap{gateways: c.gateways, teids: map[tunnel]uint32{}, ues: map[inet.Addr][]mappedUE{}},
		model:            model{byTEID: map[uint32]*modelSession{}, byAddress: map[inet.Addr]*modelSession{}},
		smfs:             map[addressPair]*replaySMF{},
		sent:             map[*recordedRequest][]byte{},
		duplicates:       newDuplicateFilter(),
		skipped:          maps.Clone(c.Skipped),
	}
	delete(p.skipped, notTunnelled)
	delete(p.skipped, notRoutable)
	return p
}

// ReplayPFCP sends the requests of the capture's SMFs to the cluster, with the user packets in their
// places between them. All addresses are mapped onto the lab's. The recorder may be nil.
func (c *Capture) ReplayPFCP(ctx context.Context, testbed lab.Testbed, recorder *Recorder) (ReplayResult, error) {
	driver, err := testbed.OpenWire()
	if err != nil {
		return ReplayResult{}, err
	}
	p := c.newPFCPReplay()
	p.testbed = testbed
	p.checker = newChecker(newEndpoint(driver))
	p.checker.anyMSS = true
	p.checker.endpoint.recorder = recorder
	for i := 0; i < len(c.script) && err == nil && len(p.Failures) < maxFailures; i++ {
		switch next := c.script[i]; {
		case ctx.Err() != nil:
			err = ctx.Err()
		case next.packet != nil:
			p.playPacket(next.packet)
		case c.smfToGateway[next.request.addressPair] && next.request.Type != message.MsgTypeSessionReportRequest:
			p.frame = next.request.frame
			err = p.playRequest(context.WithoutCancel(ctx), next.request)
			if err != nil {
				err = fmt.Errorf("frame %d: %w", p.frame, err)
			}
		}
	}
	p.checker.awaitAtMost(0)
	err = errors.Join(err, p.closeSMFs())
	p.checker.endpoint.poll(simulatorMAC, p.checker.check) // to catch packets that should never have come
	return p.result(c.Frames), errors.Join(err, driver.Close())
}

// result sums up the replay. The argument is the number of frames in the capture.
func (p *pfcpReplay) result(frames int) ReplayResult {
	sent, unsent := p.duplicates.count()
	p.Associations = len(p.smfs)
	if unsent > 0 {
		p.skipped["the recorded rules do not forward it"] = unsent
	}
	return ReplayResult{
		Tally:       p.checker.tally(),
		Frames:      frames,
		UserPackets: sent,
		Sessions:    p.sessions,
		Skipped:     listSkipped(p.skipped),
		PFCP:        &p.PFCPReplayResult,
	}
}

// fail records a failure at the current frame. The replay goes on.
func (p *pfcpReplay) fail(format string, args ...any) {
	p.Failures = append(p.Failures, fmt.Sprintf("frame %d: %s", p.frame, fmt.Sprintf(format, args...)))
}

// smfFor returns the SMF that plays a recorded association, and starts that SMF at the first call.
func (p *pfcpReplay) smfFor(pair addressPair) (*replaySMF, error) {
	if known := p.smfs[pair]; known != nil {
		return known, nil
	}
	if len(p.smfs) == maxAssociations {
		return nil, fmt.Errorf("a capture may have at most %d associations", maxAssociations)
	}
	socket, err := p.testbed.ListenUDP(netip.AddrPortFrom(lab.SMF, 0))
	if err != nil {
		return nil, err
	}
	const secondsFrom1900 = 2_208_988_800 // to 1970, since a Recovery Time Stamp counts from 1900
	now, address := time.Now(), netip.MustParseAddrPort(socket.LocalAddr().String())
	from := &replaySMF{
		addressPair: pair, started: uint32(now.Unix() + secondsFrom1900),
		seids: map[uint64]uint64{}, sessions: map[uint64]*modelSession{}, bySEID: map[uint64]*modelSession{},
	}
	from.client = smf.New(socket, smf.Options{
		Gateway: lab.PFCP, NodeID: fmt.Sprintf("smf%d.%s", len(p.smfs)+1, smfNodeID), Started: now,
		Tap: func(datagram []byte) { p.checker.endpoint.recorder.recordDatagram(lab.PFCP, address, datagram) },
		OnReport: func(report *smf.Message) {
			if _, paging := report.DownlinkData(); paging {
				from.reported.Store(report.SEID, true)
			}
		},
	})
	p.smfs[pair] = from
	return from, nil
}

// playRequest sends one recorded request to the cluster, and updates the model if it is accepted.
// A refusal is a failure only if the recorded gateway accepted the request.
func (p *pfcpReplay) playRequest(ctx context.Context, r *recordedRequest) error {
	from, err := p.smfFor(r.addressPair)
	if err != nil {
		return err
	}
	if changesSession(r.Type) && r.Type != message.MsgTypeSessionEstablishmentRequest && from.seids[r.SEID] == 0 {
		p.skipped["a request for a session that the capture does not establish"]++
		return nil
	}
	// The capture may have begun after the setup, or the recorded gateway may have set up the association.
	if !from.associated && r.Type != message.MsgTypeAssociationSetupRequest && r.Type != message.MsgTypeHeartbeatRequest {
		if _, err := from.client.Associate(ctx); err != nil {
			return err
		}
		from.associated = true
	}
	p.checker.awaitAtMost(0)
	datagram, repeated := p.sent[r]
	if !repeated {
		datagram = p.addresses.translate(from, r.Message)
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
	p.Requests++
	if answer.Err() != nil {
		p.Refused++
		if r.answer != nil && r.answer.Err() == nil {
			p.fail("a request of type %d was %v, but the recorded gateway accepted it", r.Type, answer.Err())
		}
		return nil
	}
	p.Accepted++
	if !repeated {
		p.updateModel(from, r, request, answer)
	}
	return nil
}

// updateModel applies a request that the cluster has accepted. The request is r as translated for
// the lab, and the answer is the cluster's.
func (p *pfcpReplay) updateModel(from *replaySMF, r *recordedRequest, request, answer *smf.Message) {
	s := from.sessions[request.SEID]
	switch request.Type {
	case message.MsgTypeAssociationSetupRequest:
		if stamp := request.RecoveryStamp(); stamp != from.setupStamp {
			from.removeAllSessions()
			from.setupStamp = stamp
		}
		from.associated = true
	case message.MsgTypeAssociationReleaseRequest:
		from.removeAllSessions()
		from.associated = false
	case message.MsgTypeSessionDeletionRequest:
		from.removeSession(s)
	case message.MsgTypeSessionEstablishmentRequest:
		s = from.addSession(request.SenderSEID(), answer.SenderSEID())
		p.sessions++
		if r.answer != nil && r.answer.SenderSEID() != 0 {
			from.seids[r.answer.SenderSEID()] = s.gatewaySEID
		}
		fallthrough
	case message.MsgTypeSessionModificationRequest:
		if r.answer != nil {
			p.addresses.learnChoices(from, r.answer, answer)
		}
		if s != nil {
			p.changeRules(s, request, answer)
		}
	}
}

// changeRules applies a request to a session of the model, and checks the effects on the cluster:
// buffered packets are released, old tunnels get End Markers, and the PDRs forward test packets.
func (p *pfcpReplay) changeRules(s *modelSession, request, answer *smf.Message) {
	ended := s.apply(request, answer)
	p.model.register(s)
	buffered := s.buffered
	s.buffered = nil
	for _, pkt := range buffered {
		p.expectOutcome(p.model.traceSession(s, pkt, maxLoops))
	}
	s.paged = s.paged && len(s.buffered) > 0
	for _, old := range ended {
		if _, loops := p.model.sessionBehind(old); loops {
			continue
		}
		arrived := p.checker.await(2*lostAfter, func() bool { return p.checker.endMarkers[old.teid] })
		if arrived {
			p.EndMarkers++
		} else {
			p.fail("no End Marker came on the old tunnel")
		}
	}
	p.probePDRs(s)
}

// closeSMFs releases the associations, which removes the sessions that the capture did not delete,
// and closes the clients.
func (p *pfcpReplay) closeSMFs() (err error) {
	for _, from := range p.smfs {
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
