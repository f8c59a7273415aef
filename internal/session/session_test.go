package session

import (
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/testseed"
)

func TestBadFiltersSayWhy(t *testing.T) {
	for description, reason := range map[string]string{
		"deny out ip from any to assigned":                             "it is not `permit out",
		"permit out ip from any assigned":                              "it is not `permit out",
		"permit out ip from any 80 to":                                 "it is not `permit out",
		"permit out ip from any to assigned 80 frag":                   "it is not `permit out",
		"permit out 256 from any to assigned":                          `"256" is no protocol`,
		"permit out ip from !192.0.2.1 to assigned":                    `"!192.0.2.1" is no address`,
		"permit out ip from 192.0.2.1/33 to assigned":                  "is no address",
		"permit out ip from any to assigned 90-80":                     `"90-80" is no port`,
		"permit out ip from any 65536 to assigned":                     `"65536" is no port`,
		"permit out ip from any " + manyPorts + " to any " + manyPorts: "more than 512",
	} {
		if _, err := appendFilters(nil, description, 0); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%.50s: %v, want %s", description, err, reason)
		}
	}
}

var manyPorts = strings.Repeat("1,", 30) + "1"

func TestFiltersByTOSAndHiddenPorts(t *testing.T) {
	packet := make([]byte, 28)
	inet.PutUDP(packet[20:], 53, 4000)
	inet.PutIP(packet, inet.Addr4(0xc0000201), inet.Addr4(0x64400005), inet.ProtocolUDP, 0)
	passes := func(description string, tos uint32) bool {
		inet.SealIPv4(packet[:20])
		var ip inet.IP
		filters, err := appendFilters(nil, description, tos)
		return err == nil && ip.Parse(packet) && filters[0].passes(&Packet{IP: &ip, Bytes: packet}, Downlink)
	}
	if packet[1] = 0xb9; !passes("", 0xb8fc) || passes("", 0xb8ff) || !passes("permit out udp from any 53 to assigned", 0) {
		t.Error("a whole packet")
	}
	if packet[7] = 1; passes("permit out udp from any 53 to assigned", 0) || !passes("permit out udp from any to assigned", 0) {
		t.Error("a later fragment")
	}
}

func FuzzFilter(f *testing.F) {
	f.Add("permit out 58 from ff02::2/128 to assigned")
	f.Add("permit in udp from 10.0.0.0/8 1,5-9 to any 80")
	f.Fuzz(func(t *testing.T, description string) {
		filters, err := appendFilters(nil, description, 0)
		backwards := func(f filter) bool { return f.ue.low > f.ue.high || f.remote.low > f.remote.high }
		if (err == nil) != (len(filters) > 0) || len(filters) > maxFilters || slices.ContainsFunc(filters, backwards) {
			t.Fatalf("%+v, %v", filters, err)
		}
	})
}

// However traffic, time and queries interleave, the reports add up to the totals, and no alarm is late.
func TestReportsAddUpAndAlarmsAreNeverLate(t *testing.T) {
	random := testseed.Rand(t)
	var totals Totals
	s, now := &Session{}, int64(1_000_000)
	c := s.NewURR(7, &totals, now)
	c.MeasuresVolume, c.Triggers, c.Period, c.PeriodEnds = true, VolumeThreshold|Periodic, 5000, now+5000
	c.Threshold = &Volume{Total: new(uint64(9000)), Uplink: new(uint64(4000))}

	if alarm := s.Alarm(&totals); alarm != (Alarm{Never, Never}) {
		t.Fatalf("while no rule names it: %+v", alarm)
	}
	s.Pdrs = []*PDR{{UrrIds: []uint32{c.Id}}}

	var reported, sinceThreshold [CountersPerAccount]uint64
	var number, periodic uint32
	take := func(r *UsageReport) {
		if r.Number != number {
			t.Fatalf("report %d follows %d", r.Number, number)
		}
		for i, counter := range r.Counters {
			reported[i] += counter
		}
		number++
	}
	for alarm := s.Alarm(&totals); now < 2_000_000; {
		now += random.Int64N(100)
		counter, bytes := DownBytes+2*random.IntN(2), random.Uint64N(500)
		totals.Account(PassedAccount)[counter] += bytes
		if random.IntN(4) > 0 { // the rule counts only some of the session's packets
			totals.Account(c.Account)[counter] += bytes
			sinceThreshold[counter] += bytes
		}
		if random.IntN(50) == 0 {
			take(s.Report(c, Immediate, &totals, now))
		}
		var triggers uint32
		if totals.Activity() >= alarm.Activity || now >= alarm.At {
			reports, _ := s.Review(&totals, now, AnyTrigger)
			for _, r := range reports {
				take(r)
				triggers |= r.Triggers
			}
			alarm = s.Alarm(&totals)
		}
		reached := sinceThreshold[UpBytes] >= 4000 || sinceThreshold[UpBytes]+sinceThreshold[DownBytes] >= 9000
		if periodic += triggers & Periodic / Periodic; reached != (triggers&VolumeThreshold != 0) ||
			int64(periodic) != (now-1_000_000)/5000 {
			t.Fatalf("at %d: triggers %#x after %v, and %d periodic reports", now, triggers, sinceThreshold, periodic)
		}
		if reached {
			sinceThreshold = [CountersPerAccount]uint64{}
		}
	}
	if take(s.Report(c, Termination, &totals, now)); !slices.Equal(reported[:], totals.Account(c.Account)) {
		t.Errorf("reported %v of %v", reported, totals.Account(c.Account))
	}
}
