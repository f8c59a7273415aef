package session

import "fmt"

// MaxQFI is the highest QoS flow identifier (TS 29.244, 8.2.89).
const MaxQFI = 63

// Quote shows a user's text in an error, cut short after 64 characters.
func Quote(text string) string { return fmt.Sprintf("%.64q", text) }
