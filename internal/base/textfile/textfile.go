// Package textfile reads text as editors and spreadsheets save it, for files that
// people write by hand, such as configurations and CSV.
//
// [Read] turns a file into clean UTF-8, or says how to save it properly. [Trim] cleans
// a single value, and [Fold] makes names comparable however they are spelled.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	utf16 "golang.org/x/text/encoding/unicode"
)

// Read reads UTF-8 or UTF-16 text, and returns it as UTF-8 without a byte-order mark and with
// LF line ends. Input of more than limit bytes is an error. Read does not guess at code pages.
func Read(r io.Reader, limit int64) ([]byte, error) {
	content, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(content)) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d MiB", limit>>20)
	}
	// These are the signatures of ZIP (.xlsx, .ods) and of OLE compound files (.xls).
	if bytes.HasPrefix(content, []byte("PK\x03\x04")) || bytes.HasPrefix(content, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("it is a workbook or an archive; save it as text, such as CSV")
	}
	order, isUTF16 := utf16Order(content)
	if isUTF16 {
		content, err = utf16.UTF16(order, utf16.IgnoreBOM).NewDecoder().Bytes(content)
		if err != nil {
			return nil, err
		}
	}
	content = bytes.TrimLeft(content, "\ufeff")
	content = bytes.ReplaceAll(bytes.ReplaceAll(content, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	content = bytes.TrimRight(content, "\x1a") // DOS's end of file
	number := 0
	for line := range bytes.Lines(content) {
		number++
		switch {
		case !utf8.Valid(line):
			return nil, fmt.Errorf("line %d is not UTF-8, but perhaps a code page such as Windows-1252; save the file as UTF-8", number)
		case bytes.IndexByte(line, 0) >= 0:
			return nil, fmt.Errorf("line %d has a zero byte, so it is not text; save the file as UTF-8", number)
		case isUTF16 && bytes.ContainsRune(line, utf8.RuneError):
			return nil, fmt.Errorf("line %d is damaged UTF-16; the file may have been cut short", number)
		}
	}
	return content, nil
}

// utf16Order reports whether content is UTF-16, and in which byte order. Without a byte-order
// mark, it goes by the zero byte of a leading ASCII character.
func utf16Order(content []byte) (order utf16.Endianness, isUTF16 bool) {
	if len(content) < 2 {
		return order, false
	}
	first, second := content[0], content[1]
	if first == 0xff && second == 0xfe || first != 0 && second == 0 {
		return utf16.LittleEndian, true
	}
	return utf16.BigEndian, first == 0xfe && second == 0xff || first == 0 && second != 0
}

// Trim removes invisible characters from both ends of a value: spaces of any kind, and
// the zero-width and direction marks that come along with pasted text.
func Trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r) })
}

// Fold keeps only the letters and digits of a name, in lower case, so that
// "Downlink TEID" and "downlink_teid" compare equal.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}
