package sim

import (
	"strings"
	"testing"
)

// fakeRig stands for a tester and a gateway, by the packets a second that each part can take.
type fakeRig struct{ sender, gateway, receiver, alwaysLost, wrong uint64 }

// offer returns the result of a one-second trial at a rate.
func (r fakeRig) offer(rate int) (Result, error) {
	sent := min(uint64(rate), r.sender)
	if rate == 0 {
		sent = min(r.sender, max(r.gateway, maxInFlight), r.receiver)
	}
	forwarded := min(sent-min(sent, r.alwaysLost), r.gateway)
	delivered := min(forwarded, r.receiver)
	return Result{
		Tally: Tally{sent, delivered, sent - delivered, r.wrong}, Missed: forwarded - delivered, Seconds: 1, PerSecond: float64(delivered),
	}, nil
}

func TestTheSearchFindsTheLimitAndWhoseItIs(t *testing.T) {
	for name, c := range map[string]struct {
		fakeRig
		queue         uint64 // a trial at a set rate loses what is above this
		tolerance     float64
		want          float64
		testerLimited bool
	}{
		"gateway":        {fakeRig: fakeRig{sender: 1e6, gateway: 3e5, receiver: 1e6}, want: 3e5},
		"short queue":    {fakeRig: fakeRig{sender: 1e6, gateway: 3e5, receiver: 1e6}, queue: 7e4, want: 7e4},
		"sender":         {fakeRig: fakeRig{sender: 2e5, gateway: 3e5, receiver: 1e6}, want: 2e5, testerLimited: true},
		"receiver":       {fakeRig: fakeRig{sender: 1e6, gateway: 1e6, receiver: 1e5}, want: 1e5, testerLimited: true},
		"leaky":          {fakeRig: fakeRig{sender: 1e6, gateway: 3e5, receiver: 1e6, alwaysLost: 1}},
		"leaky, allowed": {fakeRig: fakeRig{sender: 1e6, gateway: 3e5, receiver: 1e6, alwaysLost: 1}, tolerance: 0.01, want: 3e5},
	} {
		trials := 0
		found, err := Search{Tolerance: c.tolerance}.run(func(rate int) (Result, error) {
			now := c.fakeRig
			trials++
			if rate != 0 && c.queue != 0 {
				now.gateway = c.queue
			}
			return now.offer(rate)
		})
		got := found.LossFree.Offered()
		if err != nil || got > c.want || got < c.want-resolution*3e5 || found.SimulatorLimited != c.testerLimited || trials > SearchTrials {
			t.Errorf("%s: %v a second, tester limited %v, in %d trials: %v", name, got, found.SimulatorLimited, trials, err)
		}
	}
}

func TestTheSearchFailsABrokenGateway(t *testing.T) {
	for reason, r := range map[string]fakeRig{
		"1 were wrong":                 {sender: 1e6, gateway: 1e6, receiver: 1e6, wrong: 1},
		"none of 1024 packets arrived": {sender: 1e6, receiver: 1e6},
	} {
		if _, err := (Search{}).run(r.offer); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}
