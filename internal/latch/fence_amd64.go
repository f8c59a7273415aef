package latch

// loadFence is free on x86, which never reorders loads.
func loadFence() {}
