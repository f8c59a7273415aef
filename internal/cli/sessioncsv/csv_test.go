package sessioncsv

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/textfile"
	"github.com/bricks/bricks/internal/testbed/testseed"
)

// sample is a file with one session, in the simplest form.
const sample = "ue,ran,downlink_teid,imsi\n100.64.0.5,198.18.1.2,26,001010000000001\n"

// readSessions returns the sessions in a file's text.
func readSessions(text string) (sessions []*api.Session, err error) {
	file, err := Read(strings.NewReader(text))
	if err != nil {
		return nil, err
	}
	for _, row := range file.Rows {
		sessions = append(sessions, row.Session)
	}
	return sessions, nil
}

func equalSessions(a, b []*api.Session) bool {
	return slices.EqualFunc(a, b, func(a, b *api.Session) bool { return proto.Equal(a, b) })
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := []*api.Session{{Ue: []string{"100.64.0.5"}, Ran: "198.18.1.2", DownlinkTeid: 26, Imsi: "001010000000001", Pinned: new(false)}}
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(sample)
		return encoded
	}
	for name, text := range map[string]string{
		"plain":             sample,
		"byte-order mark":   "\ufeff" + sample,
		"UTF-16":            utf16(unicode.LittleEndian, unicode.UseBOM),
		"unmarked UTF-16":   utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"CRLF":              strings.ReplaceAll(sample, "\n", "\r\n"),
		"semicolons":        "sep=;\n" + strings.ReplaceAll(sample, ",", ";"),
		"tabs":              strings.ReplaceAll(sample, ",", "\t"),
		"title and gaps":    "Sessions, \"east\n\n,,,\n" + strings.ReplaceAll(sample, "\n", "\n,,,\n\n"),
		"headers":           " UE , RAN,Downlink TEID,IMSI,Notes\n 100.64.0.5 , 198.18.1.2,0x1A,'001010000000001,mine",
		"kept as text":      strings.Replace(sample, "001010000000001", `="001010000000001"`, 1),
		"a title with ue":   "UE, RAN and TEIDs\n" + sample,
		"a title's address": "Sessions of 198.18.1.2\n" + sample,
		"nameless column":   strings.ReplaceAll(sample, "\n", ",\n"),
		"all quoted":        `"` + strings.NewReplacer(",", `","`, "\n", "\"\r\n\"").Replace(strings.TrimSpace(sample)) + `"`,
		"pasted":            strings.ReplaceAll(sample, ",", "\u202c\u00a0,\u00a0\u202a"),
		"trailing commas":   strings.TrimSpace(sample) + ",,",
		"floats":            strings.Replace(sample, ",26,", ",26.0,", 1),
	} {
		if got, err := readSessions(text); err != nil || !equalSessions(got, want) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

func TestMistakesNameTheirLineAndCause(t *testing.T) {
	for row, want := range map[string]string{
		"100.64.0.6,198.18.1.2,1,1.01E+12":      `line 3: imsi "1.01E+12": a spreadsheet has rounded it`,
		"100.64.0.6,198.18.1.2,1,1010000000001": "dropped leading zeros",
		"100.64.0.6,198.18.1.2,00000010":        "leading zeros suggest hexadecimal",
		"100.64.0.6,198.18.1.2,1.000":           "without separators",
		"100.64.0.6,198.18.1.2,1,1.01E12":       "a spreadsheet has rounded it",
		"100.64.0.6,198.18.1.2,\"1,234\"":       "without separators",
		"100.64.0.6,198.18.1.2,1,234,":          "line 3: 1,234 may be one number",
		"100.64.0.6,198.18.1.2,1e5":             "with 0x for hexadecimal",
		"100.64.0.6,198.18.1.2,010":             "leading zeros suggest hexadecimal",
		"100.64.0.6,\"198.18.1.2\nx\",1":        "line 3: ran \"198.18.1.2\\nx\": it has a line break",
		"100.64.0.6,198.18.1.2,4294967296":      "above 4294967295",
		"100.64.0.6,198.18.1.2":                 "downlink_teid is required",
		"100.64.0.300,198.18.1.2,1":             `ue "100.64.0.300" is not an IP address`,
		"100.64.0.0/24,198.18.1.2,1":            "neither one IPv4 address nor an IPv6 /64",
		"100.64.0.6,224.0.0.1,1":                "not a routable unicast address",
		"100.64.0.5,198.18.1.2,1":               "line 3: address 100.64.0.5 is on line 2 too",
		"100.64.0.6,198.18.1.2,1,,extra":        "beyond the header's 4 columns",
		"100.64.0.6,\"198.18.1.2,1":             "line 3: extraneous or missing",
		"100.64.0.6,198.18.1.2,1,caf\xe9":       "line 3 is not UTF-8",
	} {
		if got, err := readSessions(sample + row); got != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", row, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "no header", "\nue,ran\n": "line 2: the header lacks the column downlink_teid", "ue,ran,UE\n": "column ue twice",
	} {
		if _, err := readSessions(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestNothingIsLostInSilence(t *testing.T) {
	const row = "100.64.0.6,198.18.1.2,1"
	for text, want := range map[string]string{
		"Sessions\n" + row + "\n" + sample:                                        "line 2: it has the address 100.64.0.6, but stands above the header on line 3",
		`"100.64.0.6 2001:db8::/64";"2001:db8:1::2";1` + "\nue;ran;downlink_teid": "line 1: it has the address 2001:db8:1::2",
		"ue,ran,downlink_teid,\n" + row + ",234":                                  "line 2: 1,234 may be one number",
		"ue,ran,downlink_teid,note\n" + row + ",234":                              "line 2: 1,234 may be one number",
		"ue,ran,downlink_teid,,qfi\n" + row + ",n2":                               `line 2: "n2" stands in column 4, which has no name`,
	} {
		if _, err := readSessions(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzExportReimportsAndHoldsNoFormula(f *testing.F) {
	f.Add(sample)
	f.Add("ue;ran;downlink_teid;region;node;flows;qfi\n100.64.0.5 2001:db8:100:5::/64;2001:db8:1::2;1;=1+1;''@n;udp/192.0.2.1:53/4000;9\n")
	f.Fuzz(func(t *testing.T, text string) {
		if sessions, err := readSessions(text); err == nil {
			checkExport(t, sessions)
		}
	})
}

func TestExportReimportsExactly(t *testing.T) {
	random := testseed.Rand(t)
	// Regions are made of pieces that mean something to a spreadsheet or to CSV.
	pieces := []string{
		"=",
		"+",
		"-",
		"@",
		"＝",
		"'",
		`"`,
		`="`,
		",",
		";",
		"|",
		" ",
		"\u00a0",
		"\u200b",
		"\ufeff",
		`\.`,
		"007",
		"1E+5",
		"é",
		"ue",
		"<script>",
	}
	var sessions []*api.Session
	for i := range 5000 {
		s := &api.Session{
			Ue:  []string{fmt.Sprintf("100.64.%d.%d", i/256, i%256), fmt.Sprintf("2001:db8:100:%x::/64", i+1)}[:1+random.IntN(2)],
			Ran: []string{"198.18.1.2", "2001:db8:1::2"}[random.IntN(2)], Node: []string{"", "n1", "007"}[random.IntN(3)],
			DownlinkTeid: max(1, random.Uint32()>>random.IntN(32)), UplinkTeid: math.MaxUint32 - uint32(i), Qfi: random.Uint32N(64),
			MaxUplinkKbps: random.Uint64N(1 << random.IntN(41)), MaxDownlinkKbps: random.Uint64N(1 << random.IntN(41)),
			Imsi:  fmt.Sprintf("%0*d", 14+random.IntN(2), random.Int64N(1e14)>>random.IntN(48)),
			Flows: []string{"udp/192.0.2.1:53/4000", "tcp/192.0.2.2:443/1"}[:random.IntN(3)], Pinned: new(random.IntN(2) == 0),
		}
		for range random.IntN(8) {
			s.Region += pieces[random.IntN(len(pieces))]
		}
		s.Region = textfile.Trim(s.Region) // as a node's configuration does
		sessions = append(sessions, s)
	}
	checkExport(t, sessions)
}

// formula matches the start of a formula, at any place where some spreadsheet starts a cell.
var formula = regexp.MustCompile(`(^|[;\t\n])[\s\pZ"]*[-=+@＝]`)

// checkExport checks that sessions survive Write and Read unchanged, and that no written cell holds a formula.
func checkExport(t *testing.T, sessions []*api.Session) {
	var exported bytes.Buffer
	if err := Write(&exported, sessions); err != nil {
		t.Fatal(err)
	}
	again, err := readSessions(exported.String())
	if err != nil || len(again) != len(sessions) {
		t.Fatalf("%d of %d came back: %v", len(again), len(sessions), err)
	}
	for i := range sessions {
		if !proto.Equal(again[i], sessions[i]) {
			t.Fatalf("%v came back as %v", sessions[i], again[i])
		}
	}
	rows, _ := csv.NewReader(&exported).ReadAll()
	for _, cell := range slices.Concat(rows...) {
		if formula.MatchString(cell) {
			t.Fatalf("the cell %q holds a formula", cell)
		}
	}
}
