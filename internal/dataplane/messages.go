package dataplane

import (
	"context"
	"fmt"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// This file is the forwarder's end of package link, which says what each message means.

var _ link.Forwarder = (*Forwarder)(nil)

// Tell implements [link.Forwarder].
func (f *Forwarder) Tell(command link.Command) {
	switch m := command.(type) {
	case link.SetCluster:
		f.setCluster(m.Cluster)
	case link.SetCondition:
		f.liveness.condition.Store(&m.Condition)
	case link.Remove:
		f.tables.Remove(m.ID)
	case link.PassOn:
		f.tables.PassOn(m.ID, m.Slot, time.Now())
	case link.Reserve:
		f.tables.Reserve(m.Sessions)
	case link.Prefetch:
		f.tables.Prefetch(m.IDs, m.Keys)
	case link.SetTotals:
		f.tables.SetTotals(m.ID, &m.Totals)
	case link.SetAlarm:
		f.tables.SetAlarm(m.ID, m.Version, m.Alarm)
	case link.ReportAgain:
		f.tables.ReportAgain(m.ID)
	case link.SetCaptureFilter:
		if c := f.captures.Find(m.ID); c != nil {
			c.SetFilter(&m.Filter)
		}
	case link.StopCapture:
		f.captures.Stop(m.ID)
	default:
		panic(unknownMessage(command))
	}
}

// Answer implements [link.Forwarder].
func (f *Forwarder) Answer(query link.Query) any {
	switch m := query.(type) {
	case link.UpdateGPT:
		return link.RefusalOf(f.tables.GPT.Apply(m.Segment, m.Update))
	case link.DigestGPT:
		return f.tables.GPT.Digest(m.Segment)
	case link.LookupGPT:
		slots := make([]gpt.Value, len(m.Keys))
		f.tables.GPT.LookupBatch(m.Keys, slots)
		return slots
	case link.Install:
		return link.RefusalOf(f.tables.Install(m.Session))
	case link.Compare:
		return link.RefusalOf(f.tables.Compare(m.Session))
	case link.Mark:
		return f.tables.Mark()
	case link.ListUntouched:
		return f.tables.ListUntouched(m.Mark, m.From)
	case link.Probe:
		slot, id := f.tables.Probe(m.Key)
		return link.Probed{Slot: slot, ID: id}

	case link.GetUsageProgress:
		return link.UsageProgress{Packets: f.meteredPackets(), NextAlarm: f.tables.NextAlarm()}
	case link.ScanUsage:
		view, self := f.view.Load(), f.cluster.Load().Self
		return f.tables.ScanUsage(m.Checkpoint, m.Now, func(slot uint8) bool { return view.Current && view.Steer[slot] == self })
	case link.TakeUsage:
		return f.tables.TakeUsage(m.IDs...)

	case link.FindSender:
		owner, slot, found := f.tables.FindSender(m.Tunnel)
		return link.Sender{Found: found, Owner: owner, Slot: slot}
	case link.ListPaths:
		return f.tables.ListPaths()

	case link.ListServices:
		return f.listServices()
	case link.GetServiceTable:
		return f.serviceTable(m.Service)
	case link.InstallServiceTable:
		return link.RefusalOf(f.installServiceTable(m.Service, m.Images))
	case link.CountConnections:
		total, byBackend := f.balancer.Count()
		return link.ConnectionCounts{Total: total, ByBackend: byBackend}
	case link.TakeAnnouncementLoss:
		return f.takeAnnouncementLoss()
	case link.CopyConnections:
		part, next, done := f.balancer.CopyPart(m.From, m.Within, f.now())
		return link.CopiedConnections{Part: part, Next: next, Done: done}
	case link.MergeConnections:
		return link.RefusalOf(f.balancer.Merge(m.Part, f.now()))
	case link.TakeTCPAnswers:
		return f.takeTCPAnswers()

	case link.StartCapture:
		return f.startCapture(&m.Filter)
	case link.ReadCapture:
		var captured link.CapturedFrames
		if c := f.captures.Find(m.ID); c != nil {
			captured.Frames, captured.Lost = c.Read()
		}
		return captured

	case link.GetStats:
		return f.stats()
	case link.GetSize:
		return f.tables.Size()
	default:
		panic(unknownMessage(query))
	}
}

// Order implements [link.Forwarder].
func (f *Forwarder) Order(ctx context.Context, order link.Order) error {
	switch m := order.(type) {
	case link.Quiesce:
		return f.quiesce(ctx)
	case link.SendEndMarker:
		return f.sendEndMarker(ctx, m.Tunnel, m.QFI)
	case link.SendEcho:
		return f.sendEcho(ctx, m.Peer, m.Sequence)
	case link.ProbeTCP:
		return f.probeTCP(ctx, m.Endpoint)
	default:
		panic(unknownMessage(order))
	}
}

// NextNotice implements [link.Forwarder].
func (f *Forwarder) NextNotice(ctx context.Context) (link.Notice, error) {
	select {
	case notice := <-f.notices:
		return notice, nil
	case <-ctx.Done():
		return link.Notice{}, ctx.Err()
	}
}

// startCapture starts a packet capture that has room for the largest frame of any link.
func (f *Forwarder) startCapture(filter *session.CaptureFilter) link.CaptureStarted {
	frameSize := 0
	for _, nif := range f.netifs {
		frameSize = max(frameSize, nif.config.MTU+inet.EthernetSize+inet.VLANTagSize)
	}
	c, err := f.captures.Start(filter, len(f.workers), frameSize)
	if err != nil {
		return link.CaptureStarted{Refusal: link.RefusalOf(err)}
	}
	return link.CaptureStarted{ID: c.ID}
}

// unknownMessage describes a mistake in the program: a type in package link that has no case above.
func unknownMessage(message any) string {
	return fmt.Sprintf("the forwarder has no case for %T", message)
}
