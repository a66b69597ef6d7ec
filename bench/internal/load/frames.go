// Package load is the load generator: WebSocket subscribers that count, and HTTP publishers.
// It decodes no more than it has to, so that the server is what is measured.
package load

import (
	"encoding/binary"
	"errors"
	"math"
)

// Sentinel is in each message once, and in nothing else that a server sends in a data frame.
// Servers pack messages into frames as they like, so clients count sentinels and not frames.
const Sentinel = '~'

var errCloseFrame = errors.New("the server sent a close frame")

// A deframer finds the payloads in a server's WebSocket frames, however they are cut up.
type deframer struct {
	left    uint64 // how many bytes of the current frame's payload are still to come
	control bool   // the current frame is a control frame
	have    uint8  // how many bytes of the next header have come
	header  [10]byte
}

// A header's second byte holds the payload's length, or one of these to say that the length follows.
const (
	length16 = 126
	length64 = 127
)

// next takes a header, or a piece of a payload, off the front of data. It returns the
// piece only if it belongs to a data frame.
func (d *deframer) next(data []byte) (payload, rest []byte, err error) {
	if d.left > 0 {
		n := min(d.left, uint64(len(data)))
		d.left -= n
		if d.control {
			return nil, data[n:], nil
		}
		return data[:n], data[n:], nil
	}
	for d.have < d.headerSize() {
		if len(data) == 0 {
			return nil, nil, nil
		}
		n := copy(d.header[d.have:d.headerSize()], data)
		d.have += uint8(n)
		data = data[n:]
	}
	const opClose = 8 // It is also the lowest opcode of a control frame.
	opcode := d.header[0] & 0x0f
	d.left = d.payloadLength()
	d.control = opcode >= opClose
	d.have = 0
	if opcode == opClose {
		return nil, data, errCloseFrame
	}
	return nil, data, nil
}

// headerSize returns the size of the next header, as far as the bytes that have come tell.
func (d *deframer) headerSize() uint8 {
	if d.have < 2 {
		return 2
	}
	switch d.header[1] & 0x7f {
	case length16:
		return 4
	case length64:
		return 10
	}
	return 2
}

// payloadLength reads the length from a complete header.
func (d *deframer) payloadLength() uint64 {
	length := d.header[1] & 0x7f
	switch length {
	case length16:
		return uint64(binary.BigEndian.Uint16(d.header[2:]))
	case length64:
		return binary.BigEndian.Uint64(d.header[2:])
	}
	return uint64(length)
}

// textFrame returns a client's frame. Its mask is zero, which leaves the text as it is.
func textFrame(text string) []byte {
	frame := []byte{0x81}
	switch n := len(text); {
	case n < length16:
		frame = append(frame, 0x80|byte(n))
	case n <= math.MaxUint16:
		frame = binary.BigEndian.AppendUint16(append(frame, 0x80|length16), uint16(n))
	default:
		frame = binary.BigEndian.AppendUint64(append(frame, 0x80|length64), uint64(n))
	}
	return append(append(frame, 0, 0, 0, 0), text...)
}
