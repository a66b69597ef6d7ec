package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"unicode/utf8"

	"github.com/alecthomas/kong"

	"github.com/ratatosk-gateway/ratatosk/client"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

type pubCommand struct {
	remote  `embed:""`
	Channel string   `arg:"" help:"Where to publish."`
	Data    verbatim `arg:"" optional:"" help:"The message. Without it, each line of standard input is one."`
	Format  string   `enum:"auto,json,text" default:"auto" help:"json, text, or auto: JSON if it parses, and else text."`
	Key     string   `placeholder:"KEY" help:"An idempotency key: for ten minutes, a repeat stores nothing. Line N gets KEY:N."`
}

// A verbatim is an argument that keeps bytes that are not UTF-8, and tells an empty argument from a missing one.
type verbatim struct {
	given bool
	text  string
}

// Decode implements [kong.MapperValue].
func (v *verbatim) Decode(ctx *kong.DecodeContext) error {
	token, err := ctx.Scan.PopValue("data")
	*v = verbatim{true, token.String()}
	return err
}

func (c *pubCommand) Run(p *process) error {
	s, err := c.open(p)
	if err != nil {
		return err
	}
	defer s.close()
	var cursor string
	if c.Data.given {
		ctx, cancel := s.callContext()
		defer cancel()
		cursor, err = s.client.Publish(ctx, c.Channel, c.message([]byte(c.Data.text), c.Key))
		err = s.explain(err)
	} else {
		cursor, err = c.publishLines(s, p)
	}
	if err != nil || cursor == "" {
		return err
	}
	_, err = fmt.Fprintln(p.stdout, printable(cursor))
	return err
}

func (c *pubCommand) message(data []byte, key string) pubsub.Message {
	m := pubsub.Message{Data: data, Key: key}
	detectedJSON := c.Format == "auto" && json.Valid(data) && utf8.Valid(data)
	if c.Format == "json" || detectedJSON {
		m.Format = pubsub.JSON
	}
	return m
}

// A reading is the result of one [lineReader.read].
type reading struct {
	lines [][]byte
	err   error
}

// readInBackground sends the lines of input until a read fails or ctx ends. A read of
// standard input cannot be interrupted, so one that is under way ends only with the process.
func readInBackground(ctx context.Context, input io.Reader) <-chan reading {
	readings := make(chan reading)
	go func() {
		reader := newLineReader(input)
		for {
			lines, err := reader.read()
			select {
			case readings <- reading{lines, err}:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return readings
}

// publishLines publishes each line of standard input, and returns the last cursor.
// It reads the next lines while a batch is being published.
func (c *pubCommand) publishLines(s *session, p *process) (cursor string, err error) {
	readings := readInBackground(s.ctx, p.stdin)
	var done, refused int // lines
	for {
		var r reading
		select {
		case r = <-readings:
		case <-s.ctx.Done():
			return "", fmt.Errorf("stopped after line %d: %w", done, context.Cause(s.ctx))
		}
		for _, result := range c.publishBatch(s, r.lines, done+1) {
			done++
			switch pubsub.CodeOf(result.Err) {
			case "":
				cursor = result.Cursor
			case pubsub.BadRequest, pubsub.InvalidMessage, pubsub.TooLarge:
				refused++
				s.warn("line %d: %v", done, result.Err)
			default:
				return "", fmt.Errorf("stopped at line %d: %w", done, s.explain(result.Err))
			}
		}
		switch {
		case r.err == nil:
			continue
		case !errors.Is(r.err, io.EOF):
			return "", fmt.Errorf("stopped at line %d: %w", done+1, r.err)
		case refused > 0:
			return "", fmt.Errorf("%d of %d lines were refused; the others were published", refused, done)
		default:
			return cursor, nil
		}
	}
}

// publishBatch publishes lines, of which the first has the given line number.
func (c *pubCommand) publishBatch(s *session, lines [][]byte, first int) []client.Result {
	messages := make([]pubsub.Message, len(lines))
	for i, line := range lines {
		messages[i] = c.message(line, "")
		if c.Key != "" {
			messages[i].Key = c.Key + ":" + strconv.Itoa(first+i)
		}
	}
	ctx, cancel := s.callContext()
	defer cancel()
	results := s.client.PublishBatch(ctx, c.Channel, messages)
	if len(results) > 0 {
		s.reached.Store(true)
	}
	return results
}
