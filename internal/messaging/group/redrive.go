package group

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

var deadletters = func() *eventlog.Selection {
	c, err := pubsub.ParseChannel(syschannel.Deadletter)
	if err != nil {
		panic(err)
	}
	return eventlog.Select(c)
}()

// letterAbout returns the position of the event that a dead letter is about, and whether the letter is this group's.
func letterAbout(d *definition, e *event.Event) (event.Position, bool) {
	fields := jsonx.Members(string(e.Data))
	text := func(name string) string {
		s, _ := jsonx.String(fields.Get(name))
		return s
	}
	cursor, err := event.ParseCursor(text("cursor"))
	return cursor.Pos, err == nil && text("channel") == d.Channel && text("group") == d.Name
}

func (r *runner) countLetters(ctx context.Context, d *definition, after, until event.Position) (n int, err error) {
	err = r.Log.Scan(ctx, deadletters, after, until, func(e *event.Event) bool {
		if _, ours := letterAbout(d, e); ours {
			n++
		}
		return true
	})
	return n, err
}

// redrive has the dead letters so far offered again, and counts them.
func (r *runner) redrive(ctx context.Context) (int, error) {
	end, err := r.Log.End(ctx)
	if err != nil {
		return 0, err
	}
	var (
		d     *definition
		after event.Position
	)
	err = r.ask(ctx, func() {
		d = r.def
		after = max(r.Redriven, r.RedriveTo)
		r.RedriveTo = max(r.RedriveTo, end)
		r.DeadLetters = 0
	})
	if err == nil {
		err = r.ask(ctx, func() {}) // By the time that this runs, the change has been stored.
	}
	if err != nil {
		return 0, err
	}
	return r.countLetters(ctx, d, after, end)
}

// takeLetters makes jobs of the next page of dead letters.
func (r *runner) takeLetters(ctx context.Context) error {
	page, err := r.Log.Read(ctx, deadletters, r.Redriven, r.RedriveTo)
	if err != nil {
		return err
	}
	for _, e := range page.Events {
		if pos, ours := letterAbout(r.def, e); ours {
			r.Open = append(r.Open, &job{Pos: pos, Letter: e.Pos})
		}
	}
	r.Redriven = page.Through
	r.kick.Send()
	return nil
}
