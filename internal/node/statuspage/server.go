// Package statuspage is the read-only page that each node serves.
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

// Snapshot is what a node knows at one moment.
type Snapshot struct {
	Node, Version string
	// Status is nil until the node has joined. Waiting then says why, and Expected for whom.
	Status    *api.Status
	Waiting   string
	Expected  []string
	Failovers []Failover
}

// Failover is a time in which a node did not serve.
type Failover struct {
	At          time.Time
	Lasted      time.Duration // 0 while it does
	Node, Cause string
	Heirs       []string // the nodes that took its sessions
}

//go:embed page.html style.css refresh.js
var files embed.FS

var page = template.Must(template.New("page.html").Funcs(formats).ParseFS(files, "page.html"))

const (
	// freshFor bounds the work that any number of readers cause.
	freshFor = time.Second
	// Rates are taken between two snapshots. If the last is older than staleAfter,
	// the reader waits shortSpan for a second one.
	staleAfter, shortSpan = 10 * time.Second, 250 * time.Millisecond
)

type server struct {
	source func() Snapshot

	mutex sync.Mutex
	last  *view
}

// New returns the page and its two assets.
func New(source func() Snapshot) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", &server{source: source, last: &view{}})
	mux.Handle("GET /style.css", http.FileServerFS(files))
	mux.Handle("GET /refresh.js", http.FileServerFS(files))
	return mux
}

func (s *server) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "+
		"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
	_ = page.Execute(w, s.current()) // fails only if the reader has gone
}

func (s *server) current() *view {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if time.Since(s.last.At) > staleAfter {
		s.last = newView(time.Now(), s.source(), s.last)
		time.Sleep(shortSpan)
	} else if time.Since(s.last.doneAt) < freshFor {
		return s.last
	}
	s.last = newView(time.Now(), s.source(), s.last)
	return s.last
}

// Guard keeps other sites' pages from reading handler's. On loopback without TLS, all
// that stops one whose name has been made to resolve there is the Host that it sends.
func Guard(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		host := (&url.URL{Host: r.Host}).Hostname()
		named, _ := netip.ParseAddr(host)
		if r.TLS == nil && local != nil && local.IP.IsLoopback() && !named.IsLoopback() && !strings.EqualFold(host, "localhost") {
			http.Error(w, "this page answers only to localhost and loopback addresses", http.StatusMisdirectedRequest)
			return
		}
		handler.ServeHTTP(w, r)
	})
}
