package session

import "fmt"

// Quote quotes a user's text for an error message, and cuts it short after 64 characters.
func Quote(text string) string { return fmt.Sprintf("%.64q", text) }
