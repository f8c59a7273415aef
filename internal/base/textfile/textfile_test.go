package textfile

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"

	utf16 "golang.org/x/text/encoding/unicode"
)

func TestRefusalsNameTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"a\r\ncaf\xe9":                  "line 2 is not UTF-8",
		"\ufeffa\rcaf\xe9":              "line 2 is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00": "line 1 has a zero byte", // UTF-32
		"\xff\xfea\x00\n\x00b":          "line 2 is damaged UTF-16",
		"PK\x03\x04\x14\x00":            "workbook",
		strings.Repeat("a", 1<<20+1):    "limit of 1 MiB",
	} {
		if _, err := Read(strings.NewReader(content), 1<<20); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", content, err, want)
		}
	}
}

func FuzzEveryEncodingReadsAlike(f *testing.F) {
	f.Add("ue,ran\r\nZürich 🧱\r\x1a")
	f.Add("\xfe\xff\x00a")
	f.Fuzz(func(t *testing.T, content string) {
		text, err := Read(strings.NewReader(content), 1<<20)
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") {
			t.Fatalf("got %q", text)
		}
		if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
			return
		}
		for _, order := range []utf16.Endianness{utf16.LittleEndian, utf16.BigEndian} {
			encoded, _ := utf16.UTF16(order, utf16.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")))
			if again, err := Read(bytes.NewReader(encoded), 8<<20); err != nil || !bytes.Equal(again, text) {
				t.Fatalf("%q came back as %q, %v", text, again, err)
			}
		}
	})
}
