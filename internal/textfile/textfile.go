// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read returns up to limit bytes of UTF-8 or UTF-16 as UTF-8, without a
// byte-order mark and with LF line ends. It does not guess at code pages.
func Read(r io.Reader, limit int64) ([]byte, error) {
	content, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(content)) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d MiB", limit>>20)
	}
	if content, _, err = transform.Bytes(decoderFor(content), bytes.TrimPrefix(content, []byte("\ufeff"))); err != nil {
		return nil, err
	}
	content = bytes.ReplaceAll(bytes.ReplaceAll(content, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	content = bytes.TrimRight(content, "\x1a") // DOS's end of file
	number := 0
	for line := range bytes.Lines(content) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", number)
		}
	}
	return content, nil
}

// decoderFor also knows UTF-16 without a mark, by the zero byte of an ASCII letter.
func decoderFor(content []byte) transform.Transformer {
	unmarked := encoding.Nop
	if len(content) >= 2 && content[0] != 0 && content[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	} else if len(content) >= 2 && content[0] == 0 && content[1] != 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.BOMOverride(unmarked.NewDecoder())
}
