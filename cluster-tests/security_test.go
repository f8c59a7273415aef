package clustertests

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/pki"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// readingCalls are the API calls that a read-only client may make.
var readingCalls = []string{"GetSession", "ListSessions", "GetStatus", "Trace", "ListServices"}

// issue makes a certificate with bricksctl, and returns its directory.
func (l testLab) issue(name, role, authority string) string {
	dir := filepath.Join(l.t.TempDir(), "tls")
	l.bricksctl("cert", "issue", name, "--role", role, "--ca", authority, "--out", dir).ok()
	return dir
}

// dialAs dials over TLS with the credentials in dir.
func (l testLab) dialAs(dir string, protocols ...string) client.Dial {
	credentials, err := pki.Load(dir)
	check(l.t, err)
	return credentials.WrapDial(l.Dial, protocols...)
}

func (l testLab) connectAs(dir string) *client.Client {
	cluster, err := client.New([]string{lab.APIAddress("n1")}, l.dialAs(dir, pki.HTTP2))
	check(l.t, err)
	l.t.Cleanup(cluster.Close)
	return cluster
}

// tryEverything makes each call of the API with an empty request, and returns each call's status code.
func tryEverything(t *testing.T, dial client.Dial) map[string]codes.Code {
	cluster, err := client.New([]string{lab.APIAddress("n1")}, dial)
	check(t, err)
	defer cluster.Close()
	outcomes, services := map[string]codes.Code{}, api.File_api_bricks_proto.Services()
	for i := range services.Len() {
		for j := range services.Get(i).Methods().Len() {
			name := string(services.Get(i).Methods().Get(j).Name())
			stream, err := cluster.NewStream(
				bounded(t),
				&grpc.StreamDesc{ServerStreams: true},
				"/"+string(services.Get(i).FullName())+"/"+name,
			)
			if err == nil {
				_ = stream.SendMsg(&emptypb.Empty{}) // RecvMsg has the reason
				err = stream.RecvMsg(&emptypb.Empty{})
			}
			outcomes[name] = status.Code(err)
		}
	}
	return outcomes
}

// auditLine is an audit record in a node's log.
type auditLine struct {
	Audit, By, Role, Outcome, Session, Change string
	Sessions                                  []string
}

func (l testLab) audit(node string) (lines []auditLine) {
	log, err := os.ReadFile(l.LogFile(node))
	check(l.t, err)
	for text := range strings.Lines(string(log)) {
		var line auditLine
		if json.Unmarshal([]byte(text), &line) == nil && line.Audit != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

func TestOnlyAdminsChangeAnything(t *testing.T) {
	l := upLab(t, "--nodes", "3")
	reader, admin := l.issue("dashboard", "read-only", l.AuthorityDir()), l.issue("provisioning", "admin", l.AuthorityDir())
	add := []string{
		"session",
		"add",
		"--ue",
		"100.64.0.5",
		"--ran",
		"198.18.1.2",
		"--downlink-teid",
		"9",
		"-o",
		"json",
		"--server",
		lab.APIAddress("n1"),
	}

	// The stranger is an admin of its own authority, and is willing to trust ours.
	otherAuthority := t.TempDir()
	l.bricksctl("cert", "init", "--ca", otherAuthority).ok()
	stranger := l.issue("provisioning", "admin", otherAuthority)
	l.bricksctl(append(add, "--tls", stranger)...).fails("is no node of this authority")
	ours, err := os.ReadFile(filepath.Join(admin, pki.AuthorityFile))
	check(t, err)
	theirs, err := os.ReadFile(filepath.Join(stranger, pki.AuthorityFile))
	check(t, errors.Join(err, os.WriteFile(filepath.Join(stranger, pki.AuthorityFile), append(theirs, ours...), 0o600)))
	l.bricksctl(append(add, "--tls", stranger)...).fails("without a certificate that it trusts")
	l.bricksctl(append(add, "--plaintext")...).fails("without a certificate that it trusts")
	l.bricksctl(append(add, "--tls", reader)...).fails("is read-only")

	anonymous := func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := l.Dial(ctx, address)
		return tls.Client(conn, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{pki.HTTP2}}), err
	}
	for who, dial := range map[string]client.Dial{"plain text": l.Dial, "no certificate": anonymous, "a stranger": l.dialAs(stranger, pki.HTTP2)} {
		for call, code := range tryEverything(t, dial) {
			if code != codes.Unavailable {
				t.Errorf("%s got as far as %v in %s", who, code, call)
			}
		}
	}
	for call, code := range tryEverything(t, l.dialAs(reader, pki.HTTP2)) {
		if denied := code == codes.PermissionDenied; denied == slices.Contains(readingCalls, call) {
			t.Errorf("a read-only client's %s ended in %v", call, code)
		}
	}
	if sessions := decode[[]*api.Session](l.bricksctl("session", "list", "-o", "json", "--tls", reader)); len(sessions) > 0 {
		t.Errorf("someone added %v", sessions)
	}

	t.Run("only nodes reach raft", func(t *testing.T) {
		l := l.in(t)
		for dir, want := range map[string]bool{l.CredentialsDir("n2"): true, admin: false, stranger: false, "": false} {
			dial := l.Dial
			if dir != "" {
				dial = l.dialAs(dir)
			}
			conn, err := dial(bounded(t), lab.PeerAddress("n1"))
			check(t, err)
			_, _ = conn.Write([]byte("BRK\x01\xff\xff\x00")) // the read has the reason
			answer := []byte{0}
			if _, err := io.ReadFull(conn, answer); (answer[0] == 1) != want {
				t.Errorf("with %q the peer port answers %v, %v", dir, answer, err)
			}
			_ = conn.Close()
		}
	})

	t.Run("changes are audited", func(t *testing.T) {
		l := l.in(t)
		id := decode[*api.Session](l.bricksctl(append(add, "--tls", admin)...)).Id
		_, err := l.connectAs(admin).Apply(bounded(t), client.Delete(id))
		check(t, err)
		lines := l.audit("n1")
		for _, want := range []auditLine{
			{Audit: "AddSession", By: "dashboard", Role: "read-only", Outcome: "PermissionDenied"},
			{Audit: "AddSession", By: "provisioning", Role: "admin", Outcome: "OK", Session: id},
			{Audit: "Batch", By: "provisioning", Role: "admin", Outcome: "OK", Change: "delete", Sessions: []string{id}},
		} {
			if !slices.ContainsFunc(lines, func(got auditLine) bool { return reflect.DeepEqual(got, want) }) {
				t.Errorf("no line %+v in %+v", want, lines)
			}
		}
		if i := slices.IndexFunc(lines, func(line auditLine) bool { return slices.Contains(readingCalls, line.Audit) }); i >= 0 {
			t.Errorf("a read was audited: %+v", lines[i])
		}
	})

	t.Run("a refusal reads no request, and cannot flood the log", func(t *testing.T) {
		const calls = 200
		l := l.in(t)
		cluster, before := l.connectAs(reader), len(l.audit("n1"))
		for _, method := range slices.Repeat([]string{api.Sessions_Batch_FullMethodName, "/bricks.v1/Session"}, calls/2) {
			stream, err := cluster.NewStream(bounded(t), &grpc.StreamDesc{ClientStreams: true}, method)
			check(t, err)
			check(t, stream.CloseSend())
			if err := stream.RecvMsg(&emptypb.Empty{}); status.Code(err) != codes.PermissionDenied {
				t.Fatalf("%s without a request ended in %v", method, err)
			}
		}
		if lines := len(l.audit("n1")) - before; lines > calls/2 {
			t.Errorf("%d refusals left %d lines", calls, lines)
		}
	})

	t.Run("stalled listings hold up only their own certificate", func(t *testing.T) {
		l := l.in(t)
		cluster, ended := l.connectAs(reader), make(chan error, api.MaxListings+1)
		ctx, cancel := context.WithCancel(bounded(t))
		defer cancel()
		for range cap(ended) {
			stream, err := cluster.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, api.Sessions_ListSessions_FullMethodName)
			check(t, err)
			go func() { ended <- stream.RecvMsg(&emptypb.Empty{}) }()
		}
		if err := <-ended; status.Code(err) != codes.ResourceExhausted {
			t.Fatalf("one listing too many ended in %v", err)
		}
		stored(t, l.connectAs(admin))
		cancel()
		for ctx := bounded(t); cluster.EachSession(ctx, "", func(*api.Session) error { return nil }) != nil; pause.For(ctx, 10*time.Millisecond) {
			check(t, ctx.Err())
		}
	})

	t.Run("a capture ends with the trust in its caller", func(t *testing.T) {
		l := l.in(t)
		trusted := filepath.Join(l.CredentialsDir("n1"), pki.AuthorityFile)
		check(t, os.WriteFile(trusted, slices.Concat(ours, theirs), 0o600))
		cluster := l.connectAs(stranger)
		await(t, cluster, func(*api.Status) bool { return true })
		capture, err := cluster.Capture(bounded(t), &api.Subscriber{By: &api.Subscriber_Address{Address: "100.64.0.5"}})
		check(t, err)
		_, err = capture.Recv()
		check(t, errors.Join(err, os.WriteFile(trusted, ours, 0o600)))
		for err == nil {
			_, err = capture.Recv()
		}
		if status.Code(err) != codes.Unauthenticated {
			t.Errorf("the capture ended in %v", err)
		}
	})

	t.Run("a renewal needs no restart", func(t *testing.T) {
		l, pid := l.in(t), l.PID("n1")
		type renewal struct {
			Serial  string
			Renewed bool
		}
		renew := []string{"cert", "renew", l.CredentialsDir("n1"), "--ca", l.AuthorityDir(), "-o", "json"}
		early, renewed := decode[renewal](l.bricksctl(append(renew, "--within", "30")...)), decode[renewal](l.bricksctl(renew...))
		if early.Renewed || !renewed.Renewed || early.Serial == renewed.Serial {
			t.Fatalf("%+v, then %+v", early, renewed)
		}
		for ctx, shown := bounded(t), ""; shown != renewed.Serial; pause.For(ctx, 50*time.Millisecond) {
			conn, err := l.dialAs(reader, pki.HTTP2)(ctx, lab.APIAddress("n1"))
			check(t, err)
			shown = conn.(interface{ ConnectionState() tls.ConnectionState }).ConnectionState().PeerCertificates[0].SerialNumber.Text(16)
			_ = conn.Close()
		}
		check(t, l.Signal("n1", 0))
		if l.PID("n1") != pid {
			t.Error("the node was restarted")
		}
	})

	t.Run("metrics want a certificate by default", func(t *testing.T) {
		l := l.in(t)
		check(t, l.Kill("n3"))
		wrong := l.StartChanged(bounded(t), "n3", func(c *config.Node) { c.TLS.Dir = admin })
		if wrong == nil || !strings.Contains(wrong.Error(), "bricksctl cert issue n3") {
			t.Errorf("with an admin's certificate, the node's start gave %v", wrong)
		}
		check(t, l.StartChanged(bounded(t), "n3", func(c *config.Node) { c.TLS.Plaintext = nil }))
		scrape := func(dial client.Dial) (string, error) {
			connect := func(ctx context.Context, _, address string) (net.Conn, error) { return dial(ctx, address) }
			web := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: connect}}
			response, err := web.Get("http://" + lab.MetricsAddress("n3") + "/metrics")
			if err != nil {
				return "", err
			}
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			return string(body), err
		}
		if body, err := scrape(l.Dial); err == nil {
			t.Errorf("plain text got %.100s", body)
		}
		if body, err := scrape(l.dialAs(reader)); !strings.Contains(body, `bricks_api_refused_total{reason="handshake"}`) {
			t.Errorf("a read-only client got %.100s, %v", body, err)
		}
	})
}
