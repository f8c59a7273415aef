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

// maxPending is how many frames may wait to be sorted before a flush is forced.
const maxPending = 16384

// pcapngWriter merges the frames that all nodes capture into one pcapng file, in the order of their time stamps.
// It holds each frame back for one flush, in case an earlier frame is still on its way from another node.
type pcapngWriter struct {
	out        io.Writer
	writer     *pcapgo.NgWriter // nil until the first interface is known
	interfaces map[string]int   // the index of each pcapng interface, by its name, NODE/LINK
	limit      uint64           // the most frames to write; 0 means no limit
	written    uint64

	pending []pendingFrame
	due     uint64 // the next flush writes the frames up to this time stamp, the latest that the last flush held back
}

// pendingFrame is a frame that is not written yet, with the node that captured it.
type pendingFrame struct {
	*api.Frame
	node string
}

// full reports whether the limit of frames has been written.
func (w *pcapngWriter) full() bool { return w.limit > 0 && w.written == w.limit }

// add queues the frames of one node's response.
func (w *pcapngWriter) add(response *api.CaptureResponse) error {
	for _, link := range []string{"access", "core", "interconnect"} {
		if err := w.addInterface(response.Node + "/" + link); err != nil {
			return err
		}
	}
	for _, frame := range response.Frames {
		w.pending = append(w.pending, pendingFrame{frame, response.Node})
	}
	if len(w.pending) > maxPending {
		return w.flush()
	}
	return nil
}

// addInterface declares a pcapng interface, unless it is known. The first interface also starts the file.
func (w *pcapngWriter) addInterface(name string) (err error) {
	if _, known := w.interfaces[name]; known {
		return nil
	}
	description := pcapgo.NgInterface{Name: name, LinkType: layers.LinkTypeEthernet, TimestampResolution: 9} // nanoseconds
	w.interfaces[name] = len(w.interfaces)
	if w.writer != nil {
		_, err = w.writer.AddInterface(description)
		return err
	}
	section := pcapgo.NgSectionInfo{Application: "bricksctl " + cli.Version}
	w.writer, err = pcapgo.NewNgWriterInterface(w.out, description, pcapgo.NgWriterOptions{SectionInfo: section})
	return err
}

// flush sorts the pending frames, and writes those that are due.
func (w *pcapngWriter) flush() error {
	if w.writer == nil {
		return nil
	}
	slices.SortStableFunc(w.pending, func(a, b pendingFrame) int { return cmp.Compare(a.Nanoseconds, b.Nanoseconds) })
	for ; len(w.pending) > 0 && w.pending[0].Nanoseconds <= w.due && !w.full(); w.pending = w.pending[1:] {
		if err := w.write(w.pending[0]); err != nil {
			return err
		}
	}
	w.due = 0
	if len(w.pending) > 0 {
		w.due = w.pending[len(w.pending)-1].Nanoseconds
	}
	return w.writer.Flush()
}

// finish writes all pending frames, up to the limit.
func (w *pcapngWriter) finish() error {
	w.due = math.MaxUint64
	return w.flush()
}

// write writes one frame, with its direction. The reason for a drop becomes the packet's comment.
func (w *pcapngWriter) write(frame pendingFrame) error {
	options := pcapgo.NgPacketOptions{Flags: &pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}}
	if frame.Sent {
		options.Flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	if frame.Drop != "" {
		options.Comments = []string{"dropped: " + frame.Drop}
	}
	w.written++
	return w.writer.WritePacketWithOptions(gopacket.CaptureInfo{
		Timestamp: time.Unix(0, int64(frame.Nanoseconds)), InterfaceIndex: w.interfaces[frame.node+"/"+frame.Link],
		CaptureLength: len(frame.Data), Length: len(frame.Data),
	}, frame.Data, options)
}
