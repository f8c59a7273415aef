package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/bricks/bricks/internal/testbed/sim"
)

// Part is one run of a benchmark in the suite.
type Part struct {
	Name  string // also names the file of its result
	Full  string // the arguments of `epcsim bench` at full size
	Quick string // the arguments under --quick, or empty to leave the part out
}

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

// resultVersion is the version of a Result's JSON format.
const resultVersion = 1

// Result is what one part of the suite measured, or why it failed.
type Result struct {
	Version int       `json:"version"` // of the JSON format
	Name    string    `json:"name"`    // of the part
	Command string    `json:"command"`
	Machine Machine   `json:"machine"`
	Begun   time.Time `json:"begun"`
	Figures []Figure  `json:"figures"`
	Notes   string    `json:"notes,omitempty"` // what the command wrote to standard error
	Error   string    `json:"error,omitempty"`
}

// RunPart runs `epcsim bench` with the arguments, and returns its result under the given name.
// Each part gets a process of its own, because a process can start DPDK only once.
func RunPart(ctx context.Context, name, arguments string, machine Machine) Result {
	result := Result{Version: resultVersion, Name: name, Command: "epcsim bench " + arguments, Machine: machine, Begun: time.Now()}
	var notes bytes.Buffer
	output, err := runSelf(ctx, strings.Fields("bench "+arguments+" -o json"), &notes)
	if err == nil {
		result.Figures, err = decodeFigures(strings.Fields(arguments)[0], output)
	}
	result.Notes = strings.TrimSpace(notes.String())
	if err != nil {
		result.Error = err.Error()
	}
	return result
}

// runSelf runs this program in a child process, and returns the child's standard output.
func runSelf(ctx context.Context, arguments []string, stderr *bytes.Buffer) ([]byte, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	command := exec.CommandContext(ctx, self, arguments...)
	command.Stderr = stderr
	// The child is interrupted and not killed, so that it can take its lab down. It has a process
	// group of its own, so that the terminal does not interrupt it a second time.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return command.Process.Signal(os.Interrupt) }
	return command.Output()
}

// decodeFigures reads a benchmark's JSON output. All but two benchmarks print a list of figures.
func decodeFigures(benchmark string, output []byte) (figures []Figure, err error) {
	switch benchmark {
	case "tables":
		var rows []TableRow
		err = json.Unmarshal(output, &rows)
		for _, row := range rows {
			figures = append(figures, figuresOfTableRow(row)...)
		}
	case "pfcp":
		var levels []sim.Level
		err = json.Unmarshal(output, &levels)
		for _, level := range levels {
			figures = append(figures, figuresOfPFCPLevel(level)...)
		}
	default:
		err = json.Unmarshal(output, &figures)
	}
	return figures, err
}

// figuresOfTableRow returns a figure for the row's rate, and then one for each other value that the row has.
func figuresOfTableRow(row TableRow) []Figure {
	figures := []Figure{{
		Subject: Subject{What: row.Op, Who: row.Label(), Size: row.Keys, Unit: millionsPerSecond, Baseline: row.Baseline},
		Median:  row.PerSecond / 1e6, Least: row.Slowest / 1e6, Most: row.Fastest / 1e6,
		Rounds: row.Rounds, Ratio: row.Ratio, SIMD: row.SIMD,
	}}
	addIfSet := func(what, unit string, value float64) {
		if value > 0 {
			figures = append(figures, singleFigure(Subject{What: what, Who: row.Label(), Size: row.Keys, Unit: unit}, value, row.SIMD))
		}
	}
	addIfSet("delta of "+row.Op, "bytes", row.DeltaBytes)
	addIfSet("filtered", "%", 100*row.Filtered)
	addIfSet("misrouted", "%", 100*row.Misrouted)
	if row.Op == "lookup" {
		addIfSet("size", "bits a key", row.BitsPerKey)
	}
	return figures
}

// figuresOfPFCPLevel returns what `epcsim bench pfcp` measured at one number of PFCP sessions.
func figuresOfPFCPLevel(level sim.Level) []Figure {
	figure := func(what, unit string, value float64) Figure {
		return singleFigure(Subject{What: what, Who: "bricks", Size: level.Sessions, Unit: unit}, value, level.SIMD)
	}
	return []Figure{
		figure("establishments", "a second", level.PerSecond),
		figure("deletions", "a second", level.DeletedPerSecond),
		figure("wait, 99th percentile", "ms", level.Latency.P99/1000),
	}
}

// singleFigure returns the figure of a value that was measured only once.
func singleFigure(subject Subject, value float64, simd string) Figure {
	return Figure{Subject: subject, Median: value, Least: value, Most: value, Rounds: 1, SIMD: simd}
}
