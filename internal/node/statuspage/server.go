// Package statuspage is the read-only web page on which each node shows the cluster's status.
//
// [New] takes a function that returns a [Snapshot] of what the node knows. The page is rendered on the node,
// from the template page.html, with packet rates measured between successive snapshots. In the browser,
// refresh.js fetches it again every few seconds. [Guard] keeps other web sites from reading it.
package statuspage

import (
	"embed"
	"html/template"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/bricks/bricks/api"
)

// Snapshot is what a node knows of its cluster at one moment.
type Snapshot struct {
	// Node and Version are the name and the software version of the node that serves the page.
	Node, Version string
	// Status is the cluster's status, or nil until the node has joined.
	Status *api.Status
	// While Status is nil, Waiting says why, and Expected lists the members that a new cluster needs.
	Waiting  string
	Expected []string
	// Failovers lists the recent failovers, the latest first.
	Failovers []Failover
}

// Failover describes a period in which a node did not serve.
type Failover struct {
	At          time.Time
	Lasted      time.Duration // 0 until the node serves again
	Node, Cause string
	NewHandlers []string // the nodes that took its sessions
}

//go:embed page.html style.css refresh.js
var files embed.FS

// page is the parsed template of the status page.
var page = template.Must(template.New("page.html").Funcs(templateFuncs).ParseFS(files, "page.html"))

const (
	// cacheTime is how long one snapshot is shown. It bounds the work that any number of readers cause.
	cacheTime = time.Second
	// Rates are measured between two snapshots. If the previous one is older than maxRateInterval,
	// the reader waits while two new ones are taken, minRateInterval apart.
	minRateInterval = 250 * time.Millisecond
	maxRateInterval = 10 * time.Second
)

// server is the handler that renders the page.
type server struct {
	source func() Snapshot

	mutex  sync.Mutex
	latest *view // guarded by mutex
}

// New returns a handler for the page, its style sheet and its script. It calls source for each new snapshot.
func New(source func() Snapshot) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", &server{source: source, latest: &view{}})
	mux.Handle("GET /style.css", http.FileServerFS(files))
	mux.Handle("GET /refresh.js", http.FileServerFS(files))
	return mux
}

// ServeHTTP renders the page from the current view.
func (s *server) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "+
		"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
	_ = page.Execute(w, s.currentView()) // fails only if the reader has gone
}

// currentView returns the view to show, which is the latest one unless that is older than cacheTime. After an idle time
// it takes two snapshots, and sleeps between them with the lock held. Other readers thus wait for the same pair of
// snapshots instead of taking their own.
func (s *server) currentView() *view {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if time.Since(s.latest.At) > maxRateInterval {
		s.latest = newView(time.Now(), s.source(), s.latest)
		time.Sleep(minRateInterval)
	} else if time.Since(s.latest.receivedAt) < cacheTime {
		return s.latest
	}
	s.latest = newView(time.Now(), s.source(), s.latest)
	return s.latest
}

// Guard keeps the pages of other web sites from reading handler's responses through the operator's browser.
//
// On loopback without TLS, a site could do that by DNS rebinding: making its own name resolve to 127.0.0.1.
// Only the Host header gives such a request away, so there it must be localhost or a loopback address.
func Guard(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		host := (&url.URL{Host: r.Host}).Hostname()
		hostAddress, _ := netip.ParseAddr(host)
		plaintextOnLoopback := r.TLS == nil && local != nil && local.IP.IsLoopback()
		if plaintextOnLoopback && !hostAddress.IsLoopback() && !strings.EqualFold(host, "localhost") {
			http.Error(w, "this page answers only to localhost and loopback addresses", http.StatusMisdirectedRequest)
			return
		}
		handler.ServeHTTP(w, r)
	})
}
