package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/bricks/bricks/internal/testbed/sim"
)

// Part is one benchmark of the suite: the arguments of `epcsim bench`, at full size and for a quick look.
type Part struct{ Name, Full, Quick string }

// Suite lists what `make bench` runs.
var Suite = []Part{
	{"tables-1M", "tables --keys 1000000 --rounds 5", "tables --keys 100000"},
	{"tables-8M", "tables --keys 8000000 --tables setsep,othello,ludo,filtable,bloom", ""},
	{"engines", "tables --keys 8000000 --tables setsep,othello,ludo,filtable --value-bits 2,8,15 --filter-bits 0,8 --rounds 1", ""},
	{"fib-8M", "tables --keys 8000000 --tables cuckoo --rounds 5", ""},
	{"tables-64M", "tables --keys 64000000 --tables setsep --rounds 1", ""},
	{"8-bit-1M", "tables --keys 1000000 --tables setsep --value-bits 8", ""},
	{"8-bit-8M", "tables --keys 8000000 --tables setsep --value-bits 8", ""},
	{"setsep", "setsep --keys 1000000,8000000,64000000", "setsep --keys 10000,100000"},
	{"pipeline", "pipeline --sessions 1000000,10000000,1000 --workers 2 --rounds 10", "pipeline --sessions 100000"},
	{"services", "services", "services --states 10000"},
	{"other-paths", "pipeline --sessions 1000000 --quotas --services 64 --rounds 10", "pipeline --sessions 1000 --quotas --services 2"},
	{"architectures", "architectures", "architectures --sessions 1000,10000,100000"},
	{"pauses", "pauses --rounds 9", "pauses --sessions 20000"},
	{"devices", "devices", "devices --sessions 10000 --duration 200ms"},
	{"search", "search --direct --driver afxdp", "search --direct --driver afxdp --sessions 1000 --trial 100ms --rounds 1"},
	{"sessions", "sessions --sessions 10000000 --rounds 2", "sessions --sessions 50000 --rounds 1"},
	{"pfcp", "pfcp --sessions 1000000 --window 5s", "pfcp --sessions 10000 --window 1s"},
}

// resultVersion is the format of a Result's JSON.
const resultVersion = 1

// Result is what a part measured, or why it could not.
type Result struct {
	Version int       `json:"version"`
	Name    string    `json:"name"`
	Command string    `json:"command"`
	Machine Machine   `json:"machine"`
	Begun   time.Time `json:"begun"`
	Figures []Figure  `json:"figures"`
	Notes   string    `json:"notes,omitempty"`
	Error   string    `json:"error,omitempty"`
}

// RunPart runs a benchmark in a process of its own, since DPDK starts once in each.
func RunPart(ctx context.Context, name, arguments string, machine Machine) Result {
	result := Result{Version: resultVersion, Name: name, Command: "epcsim bench " + arguments, Machine: machine, Begun: time.Now()}
	var notes bytes.Buffer
	self, err := os.Executable()
	if err == nil {
		command := exec.CommandContext(ctx, self, strings.Fields("bench "+arguments+" -o json")...)
		// It must get the chance to take its lab down, and be asked only once.
		command.Stderr, command.SysProcAttr = &notes, &syscall.SysProcAttr{Setpgid: true}
		command.Cancel = func() error { return command.Process.Signal(os.Interrupt) }
		var output []byte
		if output, err = command.Output(); err == nil {
			result.Figures, err = decodeFigures(strings.Fields(arguments)[0], output)
		}
	}
	if result.Notes = strings.TrimSpace(notes.String()); err != nil {
		result.Error = err.Error()
	}
	return result
}

// decodeFigures reads a benchmark's output. Two have forms of their own.
func decodeFigures(benchmark string, output []byte) (figures []Figure, err error) {
	once := func(level string, subject Subject, value float64) {
		figures = append(figures, Figure{Subject: subject, Median: value, Least: value, Most: value, Rounds: 1, SIMD: level})
	}
	switch benchmark {
	case "tables":
		var rows []TableRow
		err = json.Unmarshal(output, &rows)
		for _, r := range rows {
			subject := Subject{What: r.Op, Who: r.Label(), Size: r.Keys, Unit: millionsASecond, Baseline: r.Baseline}
			figures = append(figures, Figure{subject, r.PerSecond / 1e6, r.Slowest / 1e6, r.Fastest / 1e6, r.Rounds, r.Ratio, r.SIMD})
			beside := func(what, unit string, value float64) {
				if value > 0 {
					once(r.SIMD, Subject{What: what, Who: r.Label(), Size: r.Keys, Unit: unit}, value)
				}
			}
			beside("delta of "+r.Op, "bytes", r.DeltaBytes)
			beside("filtered", "%", 100*r.Filtered)
			if beside("misrouted", "%", 100*r.Misrouted); r.Op == "lookup" {
				beside("size", "bits a key", r.BitsPerKey)
			}
		}
	case "pfcp":
		var levels []sim.Level
		err = json.Unmarshal(output, &levels)
		for _, l := range levels {
			once(l.SIMD, Subject{What: "establishments", Who: "bricks", Size: l.Sessions, Unit: "a second"}, l.PerSecond)
			once(l.SIMD, Subject{What: "deletions", Who: "bricks", Size: l.Sessions, Unit: "a second"}, l.DeletedPerSecond)
			once(l.SIMD, Subject{What: "wait, 99th percentile", Who: "bricks", Size: l.Sessions, Unit: "ms"}, l.Latency.P99/1000)
		}
	default:
		err = json.Unmarshal(output, &figures)
	}
	return figures, err
}

// WriteReport writes results as Markdown.
func WriteReport(w io.Writer, results []Result) {
	row := func(cells []string) { fmt.Fprintf(w, "| %s |\n", strings.Join(cells, " | ")) }
	fmt.Fprint(w, "# Benchmarks\n\nA ratio is the median of the rounds' ratios, and a range is from the least round to the most.\n")
	var machine Machine
	for _, r := range results {
		if r.Machine != machine {
			machine = r.Machine
			fmt.Fprintf(w, "\nMeasured on %v.\n", machine)
		}
		fmt.Fprintf(w, "\n## %s\n\n`%s`, on %s\n\n", r.Name, r.Command, r.Begun.Format(time.DateOnly))
		if r.Error != "" {
			fmt.Fprintf(w, "**Failed**: %s\n\n", r.Error)
		}
		if r.Notes != "" {
			fmt.Fprintf(w, "    %s\n\n", strings.ReplaceAll(r.Notes, "\n", "\n    "))
		}
		if len(r.Figures) > 0 {
			row(Columns)
			fmt.Fprintln(w, "|---|---|--:|--:|--:|---|---|")
		}
		for _, figure := range r.Figures {
			row(figure.Cells())
		}
	}
}
