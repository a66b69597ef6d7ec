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

// A verbatim argument keeps bytes that are not UTF-8, and may be empty.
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
		ctx, cancel := s.patience()
		defer cancel()
		cursor, err = s.client.Publish(ctx, c.Channel, c.message([]byte(c.Data.text), c.Key))
		err = s.explain(err)
	} else {
		cursor, err = c.publishLines(s, p)
	}
	if err == nil && cursor != "" {
		_, err = fmt.Fprintln(p.stdout, printable(cursor))
	}
	return err
}

func (c *pubCommand) message(data []byte, key string) pubsub.Message {
	m := pubsub.Message{Data: data, Key: key}
	if c.Format == "json" || c.Format == "auto" && json.Valid(data) && utf8.Valid(data) {
		m.Format = pubsub.JSON
	}
	return m
}

// publishLines publishes what has been read while it reads on, and returns the last cursor.
func (c *pubCommand) publishLines(s *session, p *process) (cursor string, err error) {
	input, done, refused := newLineReader(p.stdin), 0, 0
	type reading struct {
		lines [][]byte
		err   error
	}
	readings := make(chan reading)
	go func() { // A read of standard input cannot be interrupted; one that is under way ends with the process.
		for r := (reading{}); r.err == nil; {
			r.lines, r.err = input.read()
			select {
			case readings <- r:
			case <-s.ctx.Done():
				return
			}
		}
	}()
	for {
		var r reading
		select {
		case r = <-readings:
		case <-s.ctx.Done():
			return "", fmt.Errorf("stopped after line %d: %w", done, context.Cause(s.ctx))
		}
		for _, result := range c.publishBatch(s, r.lines, done+1) {
			switch done++; pubsub.CodeOf(result.Err) {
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
		case !errors.Is(r.err, io.EOF):
			return "", fmt.Errorf("stopped at line %d: %w", done+1, r.err)
		case refused > 0:
			return "", fmt.Errorf("%d of %d lines were refused; the others were published", refused, done)
		default:
			return cursor, nil
		}
	}
}

func (c *pubCommand) publishBatch(s *session, lines [][]byte, first int) []client.Result {
	messages := make([]pubsub.Message, len(lines))
	for i, line := range lines {
		if messages[i] = c.message(line, ""); c.Key != "" {
			messages[i].Key = c.Key + ":" + strconv.Itoa(first+i)
		}
	}
	ctx, cancel := s.patience()
	defer cancel()
	results := s.client.PublishBatch(ctx, c.Channel, messages)
	if len(results) > 0 {
		s.reached.Store(true)
	}
	return results
}
