// Package load is the load generator: WebSocket subscribers that count, and HTTP publishers.
// It decodes no more than it has to, so that the server is what is measured.
package load

import (
	"encoding/binary"
	"errors"
	"math"
)

// Marker is in each message once, and in nothing else that a server sends in a data frame.
// Servers pack messages into frames as they like, so it is markers that are counted.
const Marker = '~'

var errCloseFrame = errors.New("the server sent a close frame")

// A deframer finds the payloads in a server's WebSocket frames, however they are cut up.
type deframer struct {
	left    uint64 // of the present frame's payload
	control bool
	have    uint8 // bytes of the next header
	header  [10]byte
}

// next takes a header, or a piece of a payload, off data. It returns the piece if it is of a data frame.
func (d *deframer) next(data []byte) (payload, rest []byte, err error) {
	if d.left > 0 {
		n := min(d.left, uint64(len(data)))
		if d.left -= n; d.control {
			return nil, data[n:], nil
		}
		return data[:n], data[n:], nil
	}
	for size := uint8(2); ; {
		if d.have >= 2 {
			switch d.left = uint64(d.header[1] & 0x7f); d.left {
			case 126:
				size, d.left = 4, uint64(binary.BigEndian.Uint16(d.header[2:]))
			case 127:
				size, d.left = 10, binary.BigEndian.Uint64(d.header[2:])
			}
		}
		if d.have == size {
			break
		}
		if d.left = 0; len(data) == 0 {
			return nil, nil, nil
		}
		n := copy(d.header[d.have:size], data)
		d.have, data = d.have+uint8(n), data[n:]
	}
	const opClose = 8
	opcode := d.header[0] & 0x0f
	if d.have, d.control = 0, opcode >= opClose; opcode == opClose {
		return nil, data, errCloseFrame
	}
	return nil, data, nil
}

// textFrame returns a client's frame. Its mask is zero, which leaves the text as it is.
func textFrame(text string) []byte {
	frame := []byte{0x81}
	switch n := len(text); {
	case n < 126:
		frame = append(frame, 0x80|byte(n))
	case n <= math.MaxUint16:
		frame = binary.BigEndian.AppendUint16(append(frame, 0x80|126), uint16(n))
	default:
		frame = binary.BigEndian.AppendUint64(append(frame, 0x80|127), uint64(n))
	}
	return append(append(frame, 0, 0, 0, 0), text...)
}
