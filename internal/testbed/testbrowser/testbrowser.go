// Package testbrowser lets a test load a page in headless Chromium, and ask what it shows.
//
// [Open] starts a browser, which ends with the test, and returns its [Tab]. The test then evaluates
// JavaScript in the page. The browser is driven by the DevTools protocol over a pipe, and can
// resolve no host but 127.0.0.1. A test is skipped if the machine has no Chromium that can start.
package testbrowser

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

// timeout bounds the whole conversation with one browser.
const timeout = 2 * time.Minute

// Tab is a page that is open in the browser. Its methods fail the test on any error.
type Tab struct {
	t       *testing.T
	pipe    *os.File      // carries requests to the browser
	answers *bufio.Reader // carries responses and events back
	logFile string        // the browser's standard error
	session string        // the DevTools session that is attached to the page
	calls   int           // the ID of the latest request
	// Errors lists what the page has thrown or logged as an error, such as a breach of its Content Security Policy.
	Errors []string
}

// object is a JSON object.
type object = map[string]any

// check ends the test if err is not nil, with what the browser has logged.
func (b *Tab) check(err error) {
	if err == nil {
		return
	}
	b.t.Helper()
	log, _ := os.ReadFile(b.logFile)
	if bytes.Contains(log, []byte("No usable sandbox")) {
		testenv.Skip(b.t, "Chromium has no usable sandbox; allow user namespaces, or install chromium-sandbox")
	}
	b.t.Fatalf("%v\n%s", err, log)
}

// Open starts $BRICKS_CHROMIUM, or the chromium on PATH, and loads a page.
func Open(t *testing.T, url string) *Tab {
	t.Helper()
	chromium := cmp.Or(os.Getenv("BRICKS_CHROMIUM"), "chromium")
	testenv.NeedPrograms(t, chromium)
	b := &Tab{t: t}
	theirIn, ourOut, err := os.Pipe()
	b.check(err)
	ourIn, theirOut, err := os.Pipe()
	b.check(err)
	b.check(ourIn.SetDeadline(time.Now().Add(timeout)))
	profile, err := os.MkdirTemp("", "bricks-chromium-") // a helper process that is slow to die would fail TempDir's cleanup
	b.check(err)
	b.logFile = filepath.Join(profile, "stderr")
	log, err := os.Create(b.logFile)
	b.check(err)
	defer log.Close()
	command := exec.Command(chromium, "--headless", "--remote-debugging-pipe",
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		command.Args = append(command.Args, "--no-sandbox")
	}
	command.Stderr = log
	command.ExtraFiles = []*os.File{theirIn, theirOut}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Env = append(os.Environ(), "TMPDIR="+profile)
	b.check(command.Start())
	_, _ = theirIn.Close(), theirOut.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		_ = command.Wait()
		_ = ourIn.Close()
		_ = ourOut.Close()
		_ = os.RemoveAll(profile)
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

// result is the union of the results of the DevTools methods that this package calls.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value any }
}

// call sends a DevTools request and waits for its result. It collects the page's errors that arrive meanwhile.
func (b *Tab) call(method string, params object) result {
	b.t.Helper()
	b.calls++
	request := object{"id": b.calls, "method": method, "params": params}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	encoded, err := json.Marshal(request)
	b.check(err)
	_, err = b.pipe.Write(append(encoded, 0)) // a zero byte ends each message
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
	for deadline := time.Now().Add(timeout / 2); ; time.Sleep(20 * time.Millisecond) {
		if value := b.Eval(expression); value == true {
			return
		}
		if time.Now().After(deadline) {
			b.t.Fatalf("waited in vain for %s in:\n%v", expression, b.Eval("document.body.innerText"))
		}
	}
}

// CheckLayout fails the test unless the page fits the width of a desktop's screen and a phone's, and has
// both a light and a dark colour scheme. It leaves screenshots in $BRICKS_SCREENSHOTS, if that is set.
func (b *Tab) CheckLayout(name string) {
	b.t.Helper()
	for screen, width := range map[string]int{"desk": 1200, "phone": 360} {
		b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false})
		textColours := map[any]bool{}
		for _, scheme := range []string{"light", "dark"} {
			b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
			textColours[b.Eval("getComputedStyle(document.body).color")] = true
			if dir := os.Getenv("BRICKS_SCREENSHOTS"); dir != "" {
				picture := b.call("Page.captureScreenshot", object{"captureBeyondViewport": true}).Data
				b.check(os.WriteFile(filepath.Join(dir, name+"-"+screen+"-"+scheme+".png"), picture, 0o644))
			}
		}
		excess := b.Eval("document.documentElement.scrollWidth - document.documentElement.clientWidth")
		if excess != 0.0 || len(textColours) != 2 {
			b.t.Errorf("on a %s, %s is %v pixels too wide, and has the colours %v", screen, name, excess, textColours)
		}
	}
}
