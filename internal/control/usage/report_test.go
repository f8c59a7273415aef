package usage

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/session"
)

// These tests review session 1, as Run does when its alarm goes off. Sleeps only advance synctest's simulated clock.

// volume returns a threshold or a quota for both directions together.
func volume(bytes uint64) *session.Volume { return &session.Volume{Total: &bytes} }

// thresholdURR returns a URR that reports after every 1000 bytes.
func thresholdURR() *session.URR {
	return &session.URR{Triggers: session.VolumeThreshold, Threshold: volume(1000)}
}

// forwardAndReview counts some bytes of session 1, and reviews it.
func (n *testNode) forwardAndReview(bytes uint64) {
	n.t.Helper()
	n.forwarder.forward(1, bytes)
	started := n.beginReview(1)
	if !started {
		n.t.Fatal("an earlier review has not ended")
	}
	n.review(n.t.Context(), 1)
}

// expectPending checks how many Session Report Requests session 1 has stored.
func (n *testNode) expectPending(want int) {
	n.t.Helper()
	if got := len(n.firstSession().Pfcp.PendingReports); got != want {
		n.t.Errorf("%d requests are pending, want %d", got, want)
	}
}

// expectAlarm checks that session 1 has an alarm, and that it is for the session's current version.
func (n *testNode) expectAlarm(want session.Alarm) {
	n.t.Helper()
	if got, version := n.forwarder.alarms[1], n.store.Records()[1].Version(); got.Alarm != want || got.Version != version {
		n.t.Errorf("the alarm is %+v for version %d, want %+v for version %d", got.Alarm, got.Version, want, version)
	}
}

// retryIn returns the alarm for another attempt after a delay.
func retryIn(delay time.Duration) session.Alarm {
	return session.Alarm{Activity: session.Never, At: time.Now().Add(delay).UnixMilli()}
}

func TestWhenAReportFallsDue(t *testing.T) {
	const minute = 60_000 // in milliseconds
	type urr = session.URR
	threshold := func(int64) *urr { return thresholdURR() }
	quota := func(int64) *urr { return &urr{Triggers: session.VolumeQuota, Quota: volume(1000)} }
	unreportedQuota := func(int64) *urr { return &urr{Quota: volume(1000)} }
	periodic := func(now int64) *urr {
		return &urr{Triggers: session.Periodic, Period: minute, PeriodEnds: now + minute}
	}
	timeQuota := func(now int64) *urr { return &urr{Triggers: session.TimeQuota, TimeQuotaEnds: now + minute} }
	timeThreshold := func(now int64) *urr {
		return &urr{Triggers: session.TimeThreshold, TimeThreshold: minute, TimeThresholdEnds: now + minute}
	}
	start := func(int64) *urr { return &urr{Triggers: session.StartOfTraffic} }
	const justBefore = time.Minute - time.Millisecond
	for _, test := range []struct {
		name      string
		urr       func(now int64) *session.URR
		bytes     uint64
		after     time.Duration
		want      []report
		exhausted bool
	}{
		{"below the threshold", threshold, 999, time.Hour, nil, false},
		{"at the threshold", threshold, 1000, 0, []report{{session.VolumeThreshold, 1000}}, false},
		{"far past the threshold", threshold, 3500, 0, []report{{session.VolumeThreshold, 3500}}, false},
		{"below the quota", quota, 999, 0, nil, false},
		{"at the quota", quota, 1000, 0, []report{{session.VolumeQuota, 1000}}, true},
		{"a quota without its trigger stops traffic silently", unreportedQuota, 1000, 0, nil, true},
		{"within the period", periodic, 70, justBefore, nil, false},
		{"at the period's end", periodic, 70, time.Minute, []report{{session.Periodic, 70}}, false},
		{"a period without traffic", periodic, 0, time.Minute, []report{{session.Periodic, 0}}, false},
		{"missed periods make one report", periodic, 70, time.Hour, []report{{session.Periodic, 70}}, false},
		{"within the time threshold", timeThreshold, 70, justBefore, nil, false},
		{"at the time threshold", timeThreshold, 70, time.Minute, []report{{session.TimeThreshold, 70}}, false},
		{"at the time quota", timeQuota, 70, time.Minute, []report{{session.TimeQuota, 70}}, true},
		{"before traffic starts", start, 0, time.Hour, nil, false},
		{"the start of traffic", start, 70, 0, []report{{session.StartOfTraffic, 70}}, false},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newTestNode(t)
				n.addSession(1, test.urr(time.Now().UnixMilli()))
				time.Sleep(test.after)
				n.forwardAndReview(test.bytes)
				n.expectReports(test.want...)
				n.expectPending(0)
				n.forwardAndReview(0) // a second alarm must not repeat the report
				n.expectReports(test.want...)
				if exhausted := n.firstSession().Urrs[0].Exhausted; exhausted != test.exhausted {
					t.Errorf("the quota is exhausted: %v", exhausted)
				}
			})
		})
	}
}

func TestAnEarlyAlarmIsSetAgainForTheNextTrigger(t *testing.T) {
	n, urr := newTestNode(t), thresholdURR()
	urr.Triggers |= session.Periodic
	urr.Period, urr.PeriodEnds = time.Hour.Milliseconds(), time.Now().Add(time.Hour).UnixMilli()
	n.addSession(1, urr)
	n.forwardAndReview(400)
	n.expectAlarm(session.Alarm{Activity: 1000, At: urr.PeriodEnds})
}

func TestEachByteIsReportedOnceWhenTheRIBFails(t *testing.T) {
	// A review changes the RIB three times: it saves the counters, stores the report, and removes the answered report.
	for _, test := range []struct {
		name   string
		faults []sessionstest.Fault
		sent   bool // whether the report goes out before the failure
	}{
		{"the counters are not saved", []sessionstest.Fault{requestLost}, false},
		{"the counters are saved unconfirmed", []sessionstest.Fault{answerLost}, false},
		{"the report is not stored", []sessionstest.Fault{noFault, requestLost}, false},
		{"the report is stored unconfirmed", []sessionstest.Fault{noFault, answerLost}, false},
		{"the report is not removed", []sessionstest.Fault{noFault, noFault, requestLost}, true},
		{"the report is removed unconfirmed", []sessionstest.Fault{noFault, noFault, answerLost}, true},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newTestNode(t)
				n.addSession(1, thresholdURR())
				n.store.Inject(test.faults...)
				n.forwardAndReview(1200)
				if sent := len(n.smf.requests) > 0; sent != test.sent {
					t.Errorf("the report was sent: %v", sent)
				}
				if alarm := n.forwarder.alarms[1].Alarm; alarm != retryIn(minRetryDelay) {
					t.Errorf("the alarm is %+v, want %+v", alarm, retryIn(minRetryDelay))
				}
				n.forwardAndReview(0)
				n.forwardAndReview(1100)
				n.expectReports(report{session.VolumeThreshold, 1200}, report{session.VolumeThreshold, 1100})
				n.expectPending(0)
			})
		})
	}
}

func TestAReviewKeepsAConcurrentModification(t *testing.T) {
	n := newTestNode(t)
	n.addSession(1, thresholdURR())
	n.store.BeforeWrite = func() {
		n.store.BeforeWrite = nil
		modified := n.firstSession()
		modified.Imsi = "001010123456789"
		n.put(1, modified)
	}
	n.forwardAndReview(1200)
	n.expectReports(report{session.VolumeThreshold, 1200})
	if n.firstSession().Imsi == "" {
		t.Error("the review has undone the modification")
	}
}

func TestAnUnansweredReportIsRetriedWithBackoffAndSurvivesAFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		n.addSession(1, thresholdURR())
		n.smf.silent = true
		n.forwardAndReview(1200)
		for _, seconds := range []time.Duration{2, 2, 4, 8, 16, 30, 30} {
			n.expectPending(1)
			n.expectAlarm(retryIn(seconds * time.Second))
			time.Sleep(seconds * time.Second)
			n.forwardAndReview(0)
		}
		n.smf.silent = false
		standby := joinTestNode(t, n.store, n.smf)
		standby.forwardAndReview(0)
		standby.expectReports(report{session.VolumeThreshold, 1200})
		standby.expectPending(0)
	})
}

func TestPendingReportsAreBoundedWithoutLosingUsageOrIgnoringAQuota(t *testing.T) {
	const rounds = maxPendingRequests + 5
	for name, quota := range map[string]*session.Volume{"without a quota": nil, "with a quota": volume(rounds * 1000)} {
		t.Run(name, func(t *testing.T) {
			n, urr := newTestNode(t), thresholdURR()
			urr.Triggers, urr.Quota = urr.Triggers|session.VolumeQuota, quota
			n.addSession(1, urr)
			n.smf.silent = true
			for range rounds {
				n.forwardAndReview(1000)
			}
			want := slices.Repeat([]report{{session.VolumeThreshold, 1000}}, maxPendingRequests)
			if quota == nil {
				n.expectPending(maxPendingRequests)
				want = append(want, report{session.VolumeThreshold, 5000})
			} else {
				n.expectPending(maxPendingRequests + 1)
				want = append(want, report{session.VolumeQuota, 5000}, report{session.VolumeThreshold, 0})
			}
			n.smf.silent = false
			n.forwardAndReview(0)
			n.expectReports(want...)
			n.expectPending(0)
		})
	}
}

func TestManyReportsAreSplitOverRequests(t *testing.T) {
	n := newTestNode(t)
	var urrs []*session.URR
	for range 11 {
		urrs = append(urrs, &session.URR{Triggers: session.Periodic, Period: 1 << 50, PeriodEnds: 1}) // long overdue
	}
	n.addSession(1, urrs...)
	n.forwardAndReview(0)
	var sizes []int
	for _, request := range n.smf.requests {
		sizes = append(sizes, len(request.Reports))
	}
	if !slices.Equal(sizes, []int{8, 3}) {
		t.Errorf("the requests have %v reports, want 8 and 3", sizes)
	}
}

func TestASessionThatItsSMFDoesNotKnowIsDeleted(t *testing.T) {
	n := newTestNode(t)
	n.addSession(1, thresholdURR())
	n.addSession(2, thresholdURR())
	n.smf.forgetful = true
	n.forwardAndReview(1000)
	n.forwardAndReview(1000) // a late alarm finds nothing to do
	if records := n.store.Records(); records[1] != nil || records[2] == nil {
		t.Errorf("session 1 is kept: %v; session 2 is kept: %v", records[1] != nil, records[2] != nil)
	}
}

func TestReviewsAreLimited(t *testing.T) {
	n := newTestNode(t)
	for id := range uint64(maxReviews) {
		if first, second := n.beginReview(id), n.beginReview(id); !first || second {
			t.Fatalf("session %d may begin one review: %v; and another: %v", id, first, second)
		}
	}
	if started := n.beginReview(maxReviews); started {
		t.Error("a review began beyond the limit")
	}
}
