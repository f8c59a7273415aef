package pfcp

import "testing"

func TestOnlyReportsToASilentSMFAreLimited(t *testing.T) {
	const silentSMF, otherSMF, offered = 1, 2, 100 // two association numbers, and how many reports each step offers
	var limiter reportLimiter
	check := func(when string, association uint32, want int) {
		t.Helper()
		got := 0
		for range offered {
			allowed := limiter.admit(association)
			if allowed {
				got++
			}
		}
		if got != want {
			t.Fatalf("%s, %d reports were admitted, want %d", when, got, want)
		}
	}
	check("at first", silentSMF, offered)
	for range offered {
		limiter.finish(silentSMF, false)
	}
	check("after silence", silentSMF, maxReportsToSilentSMF)
	check("for another SMF", otherSMF, offered)
	limiter.finish(silentSMF, false)
	check("after one more report failed", silentSMF, 1)
	limiter.finish(silentSMF, true)
	check("after a response", silentSMF, offered)
}
