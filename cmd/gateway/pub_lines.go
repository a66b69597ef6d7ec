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
	longestLine = 64 << 20 // the largest message that a gateway can be configured to accept, in UTF-32
	readSize    = 128 << 10
	mostLines   = 1000 // the most lines that one read returns
)

// A lineEncoding is a text encoding's byte-order mark and its newline.
type lineEncoding struct{ mark, newline string }

// The longest marks come first, because UTF-32's begins with UTF-16's. Input with none of these marks is read as UTF-8.
var lineEncodings = []lineEncoding{
	{"\xff\xfe\x00\x00", "\n\x00\x00\x00"},
	{"\x00\x00\xfe\xff", "\x00\x00\x00\n"},
	{"\xff\xfe", "\n\x00"},
	{"\xfe\xff", "\x00\n"},
	{"", "\n"},
}

// A lineReader splits text into lines, and removes line ends and byte-order marks. UTF-16
// and UTF-32 become UTF-8. All other bytes stay as they are.
type lineReader struct {
	input    io.Reader
	buf      []byte
	searched int // buf has no newline before this offset
	encoding lineEncoding
	err      error // the input's error, which is io.EOF at its end
}

func newLineReader(input io.Reader) *lineReader { return &lineReader{input: input} }

// read blocks until there is a line, and returns it with any further lines that have
// already arrived. It may return both lines and an error.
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
			r.buf = r.buf[:len(r.buf)+n]
			r.err = err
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
		end := r.searched + len(newline)
		// Comparing the first byte alone is quicker, and rules out nearly every position.
		if r.buf[r.searched] == newline[0] && string(r.buf[r.searched:end]) == newline {
			line = r.buf[:r.searched]
			r.buf = r.buf[end:]
			r.searched = 0
			return line, true
		}
	}
	if len(r.buf) > 0 && errors.Is(r.err, io.EOF) { // The last line needs no newline.
		line = r.buf
		r.buf = nil
		r.searched = 0
		return line, true
	}
	return nil, false
}

// detect sets the encoding and removes its mark. It reports false if too little has been read to tell.
func (r *lineReader) detect() bool {
	start := string(r.buf[:min(len(r.buf), 4)])
	for _, e := range lineEncodings {
		if strings.HasPrefix(start, e.mark) {
			r.encoding = e
			r.buf = r.buf[len(e.mark):]
			break
		}
		if strings.HasPrefix(e.mark, start) && r.err == nil {
			return false
		}
	}
	return true
}

func (r *lineReader) decode(line []byte) ([]byte, error) {
	if mark := r.encoding.mark; mark != "" {
		// Decode needs the mark. A newline goes after it, because a UTF-16 mark that is
		// followed by U+0000 would look like a UTF-32 mark.
		text, err := charset.Decode(append([]byte(mark+r.encoding.newline), line...), "")
		if err != nil {
			return nil, errors.New("it is not in the encoding that the byte-order mark names; save the input as UTF-8")
		}
		line = text[len("\n"):]
	}
	// Any line may start with a mark, because the input may be several files joined together.
	return bytes.TrimSuffix(bytes.TrimPrefix(line, []byte("\uFEFF")), []byte("\r")), nil
}
