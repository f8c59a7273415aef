package tables

import (
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

func TestUsageIsTakenOnce(t *testing.T) {
	tables := newTables()
	if err := tables.Install(withRules(link.Session{ID: 1}, 5, 7)); err != nil {
		t.Fatal(err)
	}
	tables.Meter(session.Uplink, 0).Count += 2*OnePacket + 300
	for _, want := range [][]uint64{{0, 0, 2, 300}, nil} {
		if got := tables.TakeUsage(1)[1]; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestATimedAlarmGoesOffOnlyOnTheHandler(t *testing.T) {
	tables := newTables()
	if err := tables.Install(pfcpSession(1, session.FAR_ACTION_FORWARD)); err != nil {
		t.Fatal(err)
	}
	tables.SetAlarm(1, 1, session.Alarm{Activity: session.Never, At: 1000})
	tables.SetAlarm(1, 2, session.Alarm{Activity: session.Never, At: 500}) // for another version, so it is ignored
	for _, c := range []struct {
		now       int64
		isHandler bool
		want      []uint64
	}{{999, true, nil}, {1000, false, nil}, {1000, true, []uint64{1}}} {
		got := tables.ScanUsage(false, c.now, func(uint8) bool { return c.isHandler })
		if !slices.Equal(got, c.want) || tables.NextAlarm() != 1000 {
			t.Errorf("%+v: got %v, and the next alarm at %d", c, got, tables.NextAlarm())
		}
	}
}
