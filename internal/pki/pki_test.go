package pki

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, reason string) {
	if err == nil || !strings.Contains(err.Error(), reason) {
		t.Helper()
		t.Errorf("got %v, want an error with %q", err, reason)
	}
}

func newAuthority(t testing.TB) *Authority {
	authority, err := NewAuthority(t.TempDir())
	check(t, err)
	return authority
}

func issue(t testing.TB, authority *Authority, role Role, addresses ...string) *Credentials {
	dir := t.TempDir()
	check(t, authority.Issue(dir, Request{Name: "x", Role: role, Addresses: addresses, Life: time.Hour}))
	credentials, err := Load(dir)
	check(t, err)
	return credentials
}

// trust makes c trust the given authorities, and no others.
func trust(t *testing.T, c *Credentials, authorities ...*Authority) {
	var bundle []byte
	for _, authority := range authorities {
		bundle = append(bundle, authority.trustedPEM...)
	}
	check(t, writeFile(c.dir, AuthorityFile, bundle, certificateMode))
	_, err := c.Reload()
	check(t, err)
}

// connect connects client to server. It returns the server's end if a byte gets through, and otherwise the reason.
func connect(t *testing.T, server, client *Credentials, roles ...Role) (net.Conn, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	dialled := make(chan error, 1)
	go func() {
		dial := client.WrapDial(func(_ context.Context, a string) (net.Conn, error) { return net.Dial("tcp", a) })
		conn, err := dial(t.Context(), listener.Addr().String())
		if err == nil {
			_, _ = conn.Write([]byte{1})
			t.Cleanup(func() { _ = conn.Close() })
		}
		dialled <- err
	}()
	var refusal error
	conn, err := server.WrapListener(
		listener,
		ListenerPolicy{Roles: roles, Refused: func(_ net.Addr, err error) { refusal = err }},
	).Accept()
	check(t, err)
	defer conn.Close()
	_, err = io.ReadFull(conn, make([]byte, 1))
	if (err == nil) != (refusal == nil) {
		t.Errorf("the read gave %v, and the listener reported %v", err, refusal)
	}
	if err := <-dialled; err != nil {
		return nil, err
	}
	return conn, refusal
}

func TestWhoGetsIn(t *testing.T) {
	ours, theirs := newAuthority(t), newAuthority(t)
	server, admin := issue(t, ours, Node), issue(t, ours, Admin)
	conn, err := connect(t, server, admin, Roles...)
	check(t, err)
	if caller, err := server.Caller(conn.RemoteAddr()); err != nil || caller != admin.Identity() {
		t.Errorf("the caller is %v, %v", caller, err)
	}

	_, err = connect(t, server, admin, Node)
	wantError(t, err, "has the role admin")
	_, err = connect(t, admin, server, Roles...)
	wantError(t, err, "not valid for any names")
	stranger := issue(t, theirs, Admin)
	_, err = connect(t, server, stranger, Roles...)
	wantError(t, err, "unknown authority")
	trust(t, stranger, theirs, ours)
	_, err = connect(t, server, stranger, Roles...)
	wantError(t, err, "unknown authority")
}

func TestAConnectionDoesNotOutlastItsCertificate(t *testing.T) {
	next, last := newAuthority(t), newAuthority(t)
	server, client := issue(t, next, Node), issue(t, last, Admin)
	trust(t, server, next, last)
	trust(t, client, next, last)
	conn, err := connect(t, server, client, Admin)
	check(t, err)
	_, err = server.Caller(conn.RemoteAddr())
	check(t, err)

	trust(t, server, next)
	_, err = server.Caller(conn.RemoteAddr())
	wantError(t, err, "no longer trusted")

	trust(t, server, next, last)
	chain, _ := conn.(*serverConn).handshake()
	chain[0].NotAfter = time.Now().Add(-time.Second)
	_, err = server.Caller(conn.RemoteAddr())
	wantError(t, err, "has expired")
}

func TestRenewal(t *testing.T) {
	first, second := newAuthority(t), newAuthority(t)
	c := issue(t, first, Node, "192.0.2.1", "upf.example")
	before, now := c.current.Load().pair.Leaf, time.Now()
	if !first.IsCurrent(c.dir, now) || first.IsCurrent(c.dir, now.Add(2*time.Hour)) || second.IsCurrent(c.dir, now) {
		t.Error("IsCurrent must heed both the date and the authority")
	}
	if changed, err := c.Reload(); changed || err != nil {
		t.Errorf("nothing changed, but Reload says %v, %v", changed, err)
	}

	check(t, first.Renew(c.dir, -time.Hour))
	_, err := c.Reload()
	wantError(t, err, "expired at")
	if !c.current.Load().pair.Leaf.Equal(before) {
		t.Error("a bad certificate took the place of a good one")
	}

	trusted := second.trustedPEM
	wantError(t, second.Renew(c.dir, time.Hour), "was not signed by")
	second.trustedPEM = slices.Concat(trusted, first.trustedPEM) // as during a change of authority
	check(t, second.Renew(c.dir, time.Hour))
	second.trustedPEM = trusted
	check(t, second.Renew(c.dir, 100*365*24*time.Hour))
	changed, err := c.Reload()
	check(t, err)
	after := c.current.Load().pair.Leaf
	if !changed || !after.NotAfter.Equal(second.Expires()) || after.Subject.String() != before.Subject.String() {
		t.Errorf("renewed to %v until %v", after.Subject, after.NotAfter)
	}
	for _, name := range []string{ServerName, "192.0.2.1", "upf.example"} {
		check(t, after.VerifyHostname(name))
	}
	_, err = connect(t, c, issue(t, second, Node), Node)
	check(t, err)
}

func TestRenewalRefusesASelfMadeCertificate(t *testing.T) {
	ours, homemade := newAuthority(t), newAuthority(t)
	c := issue(t, homemade, Admin)
	trust(t, c, ours, homemade)
	wantError(t, ours.Renew(c.dir, time.Hour), "was not signed by")
	if changed, err := c.Reload(); changed || err != nil {
		t.Errorf("after a refusal, Reload says %v, %v", changed, err)
	}
}

func TestMistakes(t *testing.T) {
	authority := newAuthority(t)
	c, other := issue(t, authority, Admin), issue(t, newAuthority(t), Admin)
	if info, err := os.Stat(filepath.Join(c.dir, KeyFile)); err != nil || info.Mode() != 0o600 {
		t.Errorf("the key is %v, %v", info, err)
	}
	wantError(t, authority.Issue(c.dir, Request{Name: "x", Role: Admin}), "never overwritten")
	wantError(t, authority.Issue(t.TempDir(), Request{Name: "a\nb", Role: Admin}), "letters, digits")
	wantError(t, authority.Issue(t.TempDir(), Request{Name: "x", Role: "root"}), "is none of")
	wantError(t, authority.Issue(t.TempDir(), Request{Name: "x", Role: Node, Addresses: []string{"a b"}}), "neither an IP address")
	for file, reason := range map[string]string{KeyFile: "does not match", AuthorityFile: "is not valid by the ca.crt"} {
		dir := issue(t, authority, Admin).dir
		check(t, os.Rename(filepath.Join(other.dir, file), filepath.Join(dir, file)))
		_, err := Load(dir)
		wantError(t, err, reason)
	}
}

func FuzzLoad(f *testing.F) {
	good := issue(f, newAuthority(f), Node)
	certificate, pair, err := readPair(good.dir, CertificateFile, KeyFile)
	check(f, err)
	f.Add(certificate, good.current.Load().trustedPEM)
	f.Add(certificate, []byte("-----BEGIN CERTIFICATE-----\n-----END CERTIFICATE-----\n"))
	f.Fuzz(func(t *testing.T, certificate, trusted []byte) {
		check(t, os.WriteFile(filepath.Join(good.dir, CertificateFile), certificate, 0o600))
		check(t, os.WriteFile(filepath.Join(good.dir, AuthorityFile), trusted, 0o600))
		c, err := Load(good.dir)
		if err == nil && string(c.current.Load().pair.Leaf.RawSubjectPublicKeyInfo) != string(pair.Leaf.RawSubjectPublicKeyInfo) {
			t.Error("a certificate was taken for another key")
		}
	})
}
