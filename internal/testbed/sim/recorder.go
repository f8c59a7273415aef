package sim

import (
	"cmp"
	"io"
	"net/netip"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/bricks/bricks/internal/inet"
)

// Recorder writes what a gateway sends to base stations and SMFs as a pcap file of
// IP packets. A nil Recorder writes nothing.
type Recorder struct {
	mutex  sync.Mutex
	writer *pcapgo.Writer
	err    error
}

// NewRecorder returns a Recorder that writes to w, and writes the file's header.
func NewRecorder(w io.Writer) *Recorder {
	writer := pcapgo.NewWriter(w)
	return &Recorder{writer: writer, err: writer.WriteFileHeader(maxFrame, layers.LinkTypeRaw)}
}

// Err returns the first error in writing, if any.
func (r *Recorder) Err() error {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.err
}

// recordPacket writes an IP packet.
func (r *Recorder) recordPacket(packet []byte) {
	if r == nil {
		return
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	info := gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(packet), Length: len(packet)}
	err := r.writer.WritePacket(info, packet)
	r.err = cmp.Or(r.err, err)
}

// recordDatagram writes a UDP payload, behind IP and UDP headers like those that the socket removed.
func (r *Recorder) recordDatagram(from, to netip.AddrPort, payload []byte) {
	source, destination := inet.AddrFrom(from.Addr()), inet.AddrFrom(to.Addr())
	headerSize := destination.Family().HeaderSize()
	packet := append(make([]byte, headerSize+inet.UDPHeaderSize), payload...)
	inet.PutUDP(packet[headerSize:], from.Port(), to.Port()).SetChecksum(source, destination)
	inet.PutIP(packet, source, destination, inet.ProtocolUDP, 0)
	r.recordPacket(packet)
}
