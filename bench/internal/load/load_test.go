package load

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serverFrame(opcode byte, text string) []byte {
	frame := textFrame(text)
	header := frame[:len(frame)-len(text)-4]
	header[0], header[1] = 0x80|opcode, header[1]&0x7f
	return append(header, text...)
}

func payloads(stream []byte, piece int) (all []byte, err error) {
	var d deframer
	for data := range slices.Chunk(stream, piece) {
		for len(data) > 0 {
			var payload []byte
			if payload, data, err = d.next(data); err != nil {
				return all, err
			}
			all = append(all, payload...)
		}
	}
	return all, nil
}

func TestOnlyDataPayloadsAreSeenHoweverTheyAreCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var stream, want []byte
		for _, size := range rapid.SliceOfN(rapid.SampledFrom([]int{0, 1, 125, 126, 0x7e7e, 65535, 65536}), 0, 6).Draw(t, "sizes") {
			text := strings.Repeat("~", size)
			stream, want = slices.Concat(stream, serverFrame(1, text), serverFrame(9, "ping ~")), append(want, text...)
		}
		got, err := payloads(append(stream, serverFrame(8, "")...), rapid.IntRange(1, 300).Draw(t, "piece"))
		if !bytes.Equal(got, want) || !errors.Is(err, errCloseFrame) {
			t.Fatalf("got %d bytes (%v), want %d", len(got), err, len(want))
		}
	})
}

func FuzzDeframer(f *testing.F) {
	f.Add(slices.Concat(serverFrame(1, Message(200)), serverFrame(9, "a"), serverFrame(2, "b")))
	f.Fuzz(func(t *testing.T, stream []byte) {
		whole, err := payloads(stream, len(stream)+1)
		if piecemeal, other := payloads(stream, 1); !bytes.Equal(whole, piecemeal) || !errors.Is(err, other) {
			t.Fatalf("%q (%v) at once, and %q (%v) byte by byte", whole, err, piecemeal, other)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")
	f.Add("HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n")
	f.Fuzz(func(t *testing.T, answer string) {
		if readAnswer(bufio.NewReader(strings.NewReader(answer))) == nil && !strings.HasPrefix(answer, "HTTP/1.1 2") {
			t.Fatalf("%q passed for a success", answer)
		}
	})
}

func TestAWrongCountFails(t *testing.T) {
	// The path says how many messages the client gets.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		t.Cleanup(func() { conn.Close() })
		_, _ = conn.Write(append([]byte("HTTP/1.1 101 OK\r\n\r\n"), serverFrame(1, r.URL.Path[1:]+"ready")...))
	}))
	defer server.Close()
	for counts, complaint := range map[[2]string]string{
		{"~~", "~~"}: "", {"~~", "~"}: "3 of 4 deliveries came", {"~~~", "~"}: "client 0 has had 3",
	} {
		crowd, err := NewCrowd(netip.MustParseAddrPort(server.Listener.Addr().String()))
		if err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		if err := crowd.Join(ctx, 2, func(i int) Subscriber { return Subscriber{Path: "/" + counts[i], Ready: "ready"} }); err != nil {
			t.Fatal(err)
		}
		cancel() // All that will come has come.
		if err := crowd.AwaitEach(ctx, 2); (err == nil) != (complaint == "") || err != nil && !strings.Contains(err.Error(), complaint) {
			t.Errorf("%q: got %v, want %q", counts, err, complaint)
		}
		crowd.Close()
	}
}
