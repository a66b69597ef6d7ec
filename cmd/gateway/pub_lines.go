package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/charset"
)

const (
	longestLine = 64 << 20 // the largest message that a gateway can be set to take, in UTF-32
	readSize    = 128 << 10
	mostLines   = 1000 // that one read returns
)

// A lineEncoding is known by its byte-order mark.
type lineEncoding struct{ mark, newline string }

// The longest marks come first, and no mark is UTF-8.
var lineEncodings = []lineEncoding{
	{"\xff\xfe\x00\x00", "\n\x00\x00\x00"},
	{"\x00\x00\xfe\xff", "\x00\x00\x00\n"},
	{"\xff\xfe", "\n\x00"},
	{"\xfe\xff", "\x00\n"},
	{"", "\n"},
}

// A lineReader splits text into lines without their ends or byte-order marks. UTF-16
// and UTF-32 become UTF-8; all other bytes stay as they are.
type lineReader struct {
	input    io.Reader
	buf      []byte
	searched int // buf has no newline before this
	encoding lineEncoding
	err      error // of the input
}

func newLineReader(input io.Reader) *lineReader { return &lineReader{input: input} }

// read waits for one line, and returns it with those that are already there. It may return lines beside an error.
func (r *lineReader) read() (lines [][]byte, err error) {
	for len(lines) < mostLines {
		raw, ok := r.cut()
		switch {
		case ok:
			line, err := r.decode(raw)
			if err != nil {
				return lines, err
			}
			lines = append(lines, line)
		case r.err != nil || len(lines) > 0:
			return lines, r.err
		case len(r.buf) > longestLine:
			return nil, fmt.Errorf("it has over %d bytes, which no gateway takes", longestLine)
		default:
			r.buf = slices.Grow(r.buf, readSize)
			n, err := r.input.Read(r.buf[len(r.buf):cap(r.buf)])
			r.buf, r.err = r.buf[:len(r.buf)+n], err
		}
	}
	return lines, nil
}

// cut takes a whole line off the buffer, if there is one.
func (r *lineReader) cut() (line []byte, ok bool) {
	if r.encoding.newline == "" && !r.detect() {
		return nil, false
	}
	newline := r.encoding.newline
	for ; r.searched+len(newline) <= len(r.buf); r.searched += len(newline) {
		if end := r.searched + len(newline); r.buf[r.searched] == newline[0] && string(r.buf[r.searched:end]) == newline {
			line, r.buf, r.searched = r.buf[:r.searched], r.buf[end:], 0
			return line, true
		}
	}
	if len(r.buf) > 0 && errors.Is(r.err, io.EOF) {
		line, r.buf, r.searched = r.buf, nil, 0
		return line, true
	}
	return nil, false
}

// detect reports whether enough has been read to know the encoding.
func (r *lineReader) detect() bool {
	start := string(r.buf[:min(len(r.buf), 4)])
	for _, e := range lineEncodings {
		if strings.HasPrefix(start, e.mark) {
			r.encoding, r.buf = e, r.buf[len(e.mark):]
			break
		}
		if strings.HasPrefix(e.mark, start) && r.err == nil {
			return false
		}
	}
	return true
}

func (r *lineReader) decode(line []byte) (_ []byte, err error) {
	if mark := r.encoding.mark; mark != "" {
		// The newline keeps a line that starts with U+0000 from reading as a longer mark.
		if line, err = charset.Decode(append([]byte(mark+r.encoding.newline), line...), ""); err != nil {
			return nil, errors.New("it is not in the encoding that the byte-order mark names; save the input as UTF-8")
		}
		line = line[1:]
	}
	// Files that were joined have a mark at the start of each.
	return bytes.TrimSuffix(bytes.TrimPrefix(line, []byte("\uFEFF")), []byte("\r")), nil
}
