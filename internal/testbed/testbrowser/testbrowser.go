// Package testbrowser shows pages to headless Chromium, over its DevTools pipe.
package testbrowser

import (
	"bufio"
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

const patience = 2 * time.Minute

// Tab is one page.
type Tab struct {
	t       *testing.T
	pipe    *os.File
	answers *bufio.Reader
	session string
	calls   int
	// Errors has what the page has thrown or logged as an error, such as a breach of its CSP.
	Errors []string
}

type object = map[string]any

func (b *Tab) check(err error) {
	if err != nil {
		b.t.Helper()
		b.t.Fatal(err)
	}
}

// Open starts $BRICKS_CHROMIUM, or the chromium on PATH, and loads a page.
func Open(t *testing.T, url string) *Tab {
	b := &Tab{t: t}
	theirIn, ourOut, err := os.Pipe()
	b.check(err)
	ourIn, theirOut, err := os.Pipe()
	b.check(err)
	b.check(ourIn.SetDeadline(time.Now().Add(patience)))
	profile, err := os.MkdirTemp("", "bricks-chromium-") // a helper process that is slow to die would fail TempDir's cleanup
	b.check(err)
	command := exec.Command(cmp.Or(os.Getenv("BRICKS_CHROMIUM"), "chromium"), "--headless", "--remote-debugging-pipe",
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		command.Args = append(command.Args, "--no-sandbox")
	}
	command.ExtraFiles, command.SysProcAttr = []*os.File{theirIn, theirOut}, &syscall.SysProcAttr{Setpgid: true}
	command.Env = append(os.Environ(), "TMPDIR="+profile)
	b.check(command.Start())
	_, _ = theirIn.Close(), theirOut.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		_, _, _, _ = command.Wait(), ourIn.Close(), ourOut.Close(), os.RemoveAll(profile)
	})
	b.pipe, b.answers = ourOut, bufio.NewReader(ourIn)

	target := b.call("Target.createTarget", object{"url": "about:blank"}).TargetID
	b.session = b.call("Target.attachToTarget", object{"targetId": target, "flatten": true}).SessionID
	b.call("Log.enable", object{})
	b.call("Runtime.enable", object{})
	b.call("Page.navigate", object{"url": url})
	b.Await(`location.href != "about:blank" && document.readyState == "complete"`)
	return b
}

// result has the fields of all the calls made here.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value any }
}

func (b *Tab) call(method string, params object) result {
	b.t.Helper()
	b.calls++
	request := object{"id": b.calls, "method": method, "params": params}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	encoded, err := json.Marshal(request)
	b.check(err)
	_, err = b.pipe.Write(append(encoded, 0))
	b.check(err)
	for {
		encoded, err := b.answers.ReadBytes(0)
		b.check(err)
		var message struct {
			ID     int
			Method string
			Params struct{ Entry struct{ Level string } }
			Error  any
			Result result
		}
		b.check(json.Unmarshal(encoded[:len(encoded)-1], &message))
		switch {
		case message.Method == "Runtime.exceptionThrown" || message.Params.Entry.Level == "error":
			b.Errors = append(b.Errors, string(encoded))
		case message.Error != nil:
			b.t.Fatal(method, message.Error)
		case message.ID == b.calls:
			return message.Result
		}
	}
}

// Eval returns the value of a JavaScript expression, or nil if it throws.
func (b *Tab) Eval(expression string) any {
	return b.call("Runtime.evaluate", object{"expression": expression, "returnByValue": true}).Result.Value
}

// Await waits until an expression is true.
func (b *Tab) Await(expression string) {
	b.t.Helper()
	for deadline := time.Now().Add(patience / 2); b.Eval(expression) != true; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("waited in vain for %s in:\n%v", expression, b.Eval("document.body.innerText"))
		}
	}
}

// CheckLayout fails the test unless the page fits a desk's screen and a phone's, and
// has both a light and a dark look. It leaves screenshots in $BRICKS_SCREENSHOTS, if that is set.
func (b *Tab) CheckLayout(name string) {
	b.t.Helper()
	for screen, width := range map[string]int{"desk": 1200, "phone": 360} {
		b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false})
		inks := map[any]bool{}
		for _, scheme := range []string{"light", "dark"} {
			b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
			inks[b.Eval("getComputedStyle(document.body).color")] = true
			if dir := os.Getenv("BRICKS_SCREENSHOTS"); dir != "" {
				picture := b.call("Page.captureScreenshot", object{"captureBeyondViewport": true}).Data
				b.check(os.WriteFile(filepath.Join(dir, name+"-"+screen+"-"+scheme+".png"), picture, 0o644))
			}
		}
		excess := b.Eval("document.documentElement.scrollWidth - document.documentElement.clientWidth")
		if excess != 0.0 || len(inks) != 2 {
			b.t.Errorf("on a %s, %s is %v pixels too wide, and has the colours %v", screen, name, excess, inks)
		}
	}
}
