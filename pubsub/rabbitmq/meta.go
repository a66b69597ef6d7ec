package rabbitmq

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"time"
	"unicode/utf8"

	amqp "github.com/rabbitmq/amqp091-go"
)

// meta returns a delivery's headers, and those of its properties that are set.
// A header replaces a property of the same name.
func meta(d *amqp.Delivery) map[string]any {
	m := make(map[string]any, len(d.Headers)+1)
	for _, p := range [...]struct{ key, value string }{
		{"content_type", d.ContentType},
		{"content_encoding", d.ContentEncoding},
		{"correlation_id", d.CorrelationId},
		{"message_id", d.MessageId},
		{"reply_to", d.ReplyTo},
		{"type", d.Type},
		{"app_id", d.AppId},
		{"user_id", d.UserId},
	} {
		if p.value != "" {
			m[p.key] = text(p.value)
		}
	}
	if d.Priority != 0 {
		m["priority"] = d.Priority
	}
	if !d.Timestamp.IsZero() {
		m["timestamp"] = jsonValue(d.Timestamp)
	}
	for key, value := range d.Headers {
		m[text(key)] = jsonValue(value)
	}
	if len(m) == 0 {
		return nil
	}
	return m
}

// jsonValue converts an AMQP field to a value that always marshals to JSON, and loses nothing.
func jsonValue(field any) any {
	switch v := field.(type) {
	case string:
		return text(v)
	case []byte:
		return text(string(v))
	case time.Time:
		// This is the number as it was sent. Many producers send milliseconds, which would make a nonsensical date.
		return v.Unix()
	case amqp.Decimal:
		return json.Number(fmt.Sprintf("%de-%d", v.Value, v.Scale))
	case float32:
		if !finite(float64(v)) {
			return fmt.Sprint(v)
		}
	case float64:
		if !finite(v) {
			return fmt.Sprint(v)
		}
	case []any:
		list := make([]any, len(v))
		for i, item := range v {
			list[i] = jsonValue(item)
		}
		return list
	case amqp.Table:
		object := make(map[string]any, len(v))
		for key, item := range v {
			object[text(key)] = jsonValue(item)
		}
		return object
	}
	return field
}

func finite(f float64) bool { return !math.IsNaN(f) && !math.IsInf(f, 0) }

// text returns s, as base64 if it is not UTF-8.
func text(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	return base64.StdEncoding.EncodeToString([]byte(s))
}
