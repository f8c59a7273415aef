package session

import (
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testseed"
)

// However traffic, time and queries interleave, the reports add up to the totals, and no alarm is late.
func TestReportsAddUpAndAlarmsAreNeverLate(t *testing.T) {
	random := testseed.Rand(t)
	var totals Totals
	s, now := &Session{}, int64(1_000_000)
	urr := s.NewURR(7, &totals, now)
	urr.MeasuresVolume, urr.Triggers, urr.Period, urr.PeriodEnds = true, VolumeThreshold|Periodic, 5000, now+5000
	urr.Threshold = &Volume{Total: new(uint64(9000)), Uplink: new(uint64(4000))}

	if alarm := s.Alarm(&totals); alarm != (Alarm{Never, Never}) {
		t.Fatalf("while no PDR names the URR: %+v", alarm)
	}
	s.Pdrs = []*PDR{{UrrIds: []uint32{urr.Id}}}

	var reported, sinceThreshold [CountersPerAccount]uint64
	var number, periodic uint32
	addReport := func(r *UsageReport) {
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
		if random.IntN(4) > 0 { // the URR counts only some of the session's packets
			totals.Account(urr.Account)[counter] += bytes
			sinceThreshold[counter] += bytes
		}
		if random.IntN(50) == 0 {
			addReport(s.Report(urr, Immediate, &totals, now))
		}
		var triggers uint32
		if totals.Activity() >= alarm.Activity || now >= alarm.At {
			reports, _ := s.Review(&totals, now, AnyTrigger)
			for _, r := range reports {
				addReport(r)
				triggers |= r.Triggers
			}
			alarm = s.Alarm(&totals)
		}
		reached := sinceThreshold[UpBytes] >= 4000 || sinceThreshold[UpBytes]+sinceThreshold[DownBytes] >= 9000
		periodic += triggers & Periodic / Periodic
		if reached != (triggers&VolumeThreshold != 0) || int64(periodic) != (now-1_000_000)/5000 {
			t.Fatalf("at %d: triggers %#x after %v, and %d periodic reports", now, triggers, sinceThreshold, periodic)
		}
		if reached {
			sinceThreshold = [CountersPerAccount]uint64{}
		}
	}
	addReport(s.Report(urr, Termination, &totals, now))
	if !slices.Equal(reported[:], totals.Account(urr.Account)) {
		t.Errorf("reported %v of %v", reported, totals.Account(urr.Account))
	}
}
