package dataplane

import (
	"context"
	"fmt"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// This file is the forwarder's end of package link, which says what each message means.

var _ link.Forwarder = (*Forwarder)(nil)

// Tell implements [link.Forwarder].
func (p *Forwarder) Tell(command link.Command) {
	switch m := command.(type) {
	case link.SetCluster:
		p.setCluster(m.Cluster)
	case link.SetCondition:
		p.liveness.condition.Store(&m.Condition)
	case link.Remove:
		p.tables.Remove(m.ID)
	case link.PassOn:
		p.tables.PassOn(m.ID, m.Slot, time.Now())
	case link.Reserve:
		p.tables.Reserve(m.Sessions)
	case link.Prefetch:
		p.tables.Prefetch(m.IDs, m.Keys)
	case link.SetTotals:
		p.tables.SetTotals(m.ID, &m.Totals)
	case link.SetAlarm:
		p.tables.SetAlarm(m.ID, m.Version, m.Alarm)
	case link.ReportAgain:
		p.tables.ReportAgain(m.ID)
	case link.SetCaptureFilter:
		if c := p.capture(m.ID); c != nil {
			c.Follow(&m.Filter)
		}
	case link.StopCapture:
		if c := p.capture(m.ID); c != nil {
			c.Close()
		}
	default:
		panic(unknownMessage(command))
	}
}

// Answer implements [link.Forwarder].
func (p *Forwarder) Answer(query link.Query) any {
	switch m := query.(type) {
	case link.UpdateGPT:
		return link.RefusalOf(p.tables.gpt.Apply(m.Segment, m.Update))
	case link.DigestGPT:
		return p.tables.gpt.Digest(m.Segment)
	case link.LookupGPT:
		slots := make([]gpt.Value, len(m.Keys))
		p.tables.gpt.LookupBatch(m.Keys, slots)
		return slots
	case link.Install:
		return link.RefusalOf(p.tables.Install(m.Session))
	case link.Compare:
		return link.RefusalOf(p.tables.Compare(m.Session))
	case link.Mark:
		return p.tables.Mark()
	case link.ListUntouched:
		return p.tables.ListUntouched(m.Mark, m.From)
	case link.Probe:
		slot, id := p.tables.Probe(m.Key)
		return link.Probed{Slot: slot, ID: id}

	case link.GetUsageProgress:
		return link.UsageProgress{Packets: p.meteredPackets(), NextAlarm: p.tables.NextAlarm()}
	case link.ScanUsage:
		view, self := p.view.Load(), p.cluster.Load().Self
		return p.tables.ScanUsage(m.Checkpoint, m.Now, func(slot uint8) bool { return view.Current && view.Steer[slot] == self })
	case link.TakeUsage:
		return p.tables.TakeCollected(m.IDs...)

	case link.FindSender:
		owner, slot, found := p.tables.FindSender(m.Tunnel)
		return link.Sender{Found: found, Owner: owner, Slot: slot}
	case link.ListPaths:
		return p.tables.ListPaths()

	case link.ListServices:
		return p.listServices()
	case link.GetServiceTable:
		return p.serviceTable(m.Service)
	case link.InstallServiceTable:
		return link.RefusalOf(p.installServiceTable(m.Service, m.Images))
	case link.CountConnections:
		total, byBackend := p.balancer.Count()
		return link.ConnectionCounts{Total: total, ByBackend: byBackend}
	case link.TakeAnnouncementLoss:
		return p.takeAnnouncementLoss()
	case link.CopyConnections:
		part, next, done := p.balancer.CopyPart(m.From, m.Within, p.now())
		return link.CopiedConnections{Part: part, Next: next, Done: done}
	case link.MergeConnections:
		return link.RefusalOf(p.balancer.Merge(m.Part, p.now()))
	case link.TakeTCPAnswers:
		return p.takeTCPAnswers()

	case link.StartCapture:
		c, err := p.startCapture(&m.Filter)
		if err != nil {
			return link.CaptureStarted{Refusal: link.RefusalOf(err)}
		}
		return link.CaptureStarted{ID: c.id}
	case link.ReadCapture:
		var captured link.CapturedFrames
		if c := p.capture(m.ID); c != nil {
			captured.Frames, captured.Lost = c.Take()
		}
		return captured

	case link.GetStats:
		return p.stats()
	default:
		panic(unknownMessage(query))
	}
}

// Order implements [link.Forwarder].
func (p *Forwarder) Order(ctx context.Context, order link.Order) error {
	switch m := order.(type) {
	case link.Quiesce:
		return p.quiesce(ctx)
	case link.SendEndMarker:
		return p.sendEndMarker(ctx, m.Tunnel, m.QFI)
	case link.SendEcho:
		return p.sendEcho(ctx, m.Peer, m.Sequence)
	case link.ProbeTCP:
		return p.probeTCP(ctx, m.Endpoint)
	default:
		panic(unknownMessage(order))
	}
}

// NextNotice implements [link.Forwarder].
func (p *Forwarder) NextNotice(ctx context.Context) (link.Notice, error) {
	select {
	case notice := <-p.notices:
		return notice, nil
	case <-ctx.Done():
		return link.Notice{}, ctx.Err()
	}
}

// unknownMessage describes a mistake in the program: a type in package link that has no case above.
func unknownMessage(message any) string {
	return fmt.Sprintf("the forwarder has no case for %T", message)
}
