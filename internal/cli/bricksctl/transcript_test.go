package bricksctl_test

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"unicode/utf8"

	"github.com/gopacket/gopacket/pcapgo"
	"go.uber.org/goleak"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/bricksctl"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// TestTranscripts runs the commands in testdata/*.txt against a fake node, and compares what they
// request and print with the rest of the file. Scripts depend on that output. These lines are a file's input:
//
//	# a comment
//	= METHOD ANSWER   what the node answers from now on; consecutive lines for one method answer consecutive calls
//	< TEXT            a line of the next command's standard input
//	$ ARGUMENTS       a command to run, in a temporary directory
func TestTranscripts(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("there are no transcripts")
	}
	for _, path := range paths {
		want, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		got := string(want)
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Chdir(t.TempDir())
			got = replay(t, string(want))
			if !*update && got != string(want) {
				t.Errorf("the transcript differs; run with -update, and review the diff of this:\n%s", got)
			}
		})
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// replay carries out the input lines of a transcript, and returns the transcript with fresh output.
func replay(t *testing.T, transcript string) string {
	var out lockedBuffer
	var stdin bytes.Buffer
	var lastMethod string
	node := &fakeNode{answers: map[string][]string{}, log: &out}
	dial := node.start(t)
	for line := range strings.Lines(transcript) {
		kind, text, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		switch kind {
		case "#":
			fmt.Fprint(&out, line)
		case "=":
			fmt.Fprint(&out, line)
			method, answer, _ := strings.Cut(text, " ")
			if method != lastMethod {
				node.answers[method] = nil
			}
			node.answers[method], lastMethod = append(node.answers[method], answer), method
		case "<":
			fmt.Fprint(&out, line)
			fmt.Fprintln(&stdin, text)
		case "$":
			fmt.Fprint(&out, line)
			var stdout, stderr bytes.Buffer
			command := bricksctl.Command(dial)
			command.SetArgs(strings.Fields(text))
			command.SetIn(&stdin)
			command.SetOut(&stdout)
			command.SetErr(&stderr)
			exit := cli.Run(t.Context(), command)
			writeIndented(&out, "  ", readable(stdout.Bytes()))
			writeIndented(&out, "! ", stderr.String())
			fmt.Fprintf(&out, "exit %d\n\n", exit)
			stdin.Reset()
			lastMethod = ""
		}
	}
	return out.text.String()
}

// writeIndented writes text with a prefix before each line that is not empty.
func writeIndented(w io.Writer, prefix, text string) {
	for line := range strings.Lines(text) {
		if line != "\n" {
			line = prefix + line
		}
		fmt.Fprint(w, line)
	}
}

// readable returns text as it is, and lists the frames of pcapng.
func readable(output []byte) string {
	if utf8.Valid(output) {
		return string(output)
	}
	reader, err := pcapgo.NewNgReader(bytes.NewReader(output), pcapgo.NgReaderOptions{})
	if err != nil {
		return fmt.Sprintln(err)
	}
	var text strings.Builder
	for {
		data, info, options, err := reader.ReadPacketDataWithOptions()
		if err != nil {
			return text.String() + fmt.Sprintln(err)
		}
		link, _ := reader.Interface(info.InterfaceIndex)
		fmt.Fprintf(&text, "%d ns, %s, ", info.Timestamp.UnixNano(), link.Name)
		fmt.Fprintf(&text, "direction %d, %q %q\n", options.Flags.Direction, data, options.Comments)
	}
}

// lockedBuffer collects text from the test's goroutine and the fake node's.
type lockedBuffer struct {
	mutex sync.Mutex
	text  bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return b.text.Write(p)
}
