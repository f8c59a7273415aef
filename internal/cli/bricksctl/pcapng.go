package bricksctl

import (
	"cmp"
	"io"
	"math"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// maxWaiting is how many frames may wait to be put in order.
const maxWaiting = 16384

// pcapng writes the frames of all nodes in the order of their time stamps. Each
// waits for one flush, in case an earlier one is still on its way.
type pcapng struct {
	out            io.Writer
	writer         *pcapgo.NgWriter
	interfaces     map[string]int
	limit, written uint64

	waiting []waitingFrame
	due     uint64 // the latest time stamp as of the last flush
}

type waitingFrame struct {
	*api.Frame
	node string
}

func (p *pcapng) full() bool { return p.limit > 0 && p.written == p.limit }

func (p *pcapng) add(response *api.CaptureResponse) error {
	for _, link := range []string{"access", "core", "interconnect"} {
		if err := p.describe(response.Node + "/" + link); err != nil {
			return err
		}
	}
	for _, frame := range response.Frames {
		p.waiting = append(p.waiting, waitingFrame{frame, response.Node})
	}
	if len(p.waiting) > maxWaiting {
		return p.flush()
	}
	return nil
}

func (p *pcapng) describe(name string) (err error) {
	if _, known := p.interfaces[name]; known {
		return nil
	}
	description := pcapgo.NgInterface{Name: name, LinkType: layers.LinkTypeEthernet, TimestampResolution: 9}
	if p.interfaces[name] = len(p.interfaces); p.writer != nil {
		_, err = p.writer.AddInterface(description)
		return err
	}
	section := pcapgo.NgSectionInfo{Application: "bricksctl " + cli.Version}
	p.writer, err = pcapgo.NewNgWriterInterface(p.out, description, pcapgo.NgWriterOptions{SectionInfo: section})
	return err
}

func (p *pcapng) flush() error {
	if p.writer == nil {
		return nil
	}
	slices.SortStableFunc(p.waiting, func(a, b waitingFrame) int { return cmp.Compare(a.Nanoseconds, b.Nanoseconds) })
	for ; len(p.waiting) > 0 && p.waiting[0].Nanoseconds <= p.due && !p.full(); p.waiting = p.waiting[1:] {
		if err := p.write(p.waiting[0]); err != nil {
			return err
		}
	}
	if p.due = 0; len(p.waiting) > 0 {
		p.due = p.waiting[len(p.waiting)-1].Nanoseconds
	}
	return p.writer.Flush()
}

func (p *pcapng) finish() error {
	p.due = math.MaxUint64
	return p.flush()
}

func (p *pcapng) write(frame waitingFrame) error {
	options := pcapgo.NgPacketOptions{Flags: &pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}}
	if frame.Sent {
		options.Flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	if frame.Drop != "" {
		options.Comments = []string{"dropped: " + frame.Drop}
	}
	p.written++
	return p.writer.WritePacketWithOptions(gopacket.CaptureInfo{
		Timestamp: time.Unix(0, int64(frame.Nanoseconds)), InterfaceIndex: p.interfaces[frame.node+"/"+frame.Link],
		CaptureLength: len(frame.Data), Length: len(frame.Data),
	}, frame.Data, options)
}
