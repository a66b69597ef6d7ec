package rabbitmq

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/internal/probe"
)

const echoTimeout = 3 * time.Second

func (a *adapter) Check(ctx context.Context) []pubsub.Finding {
	received := probe.New()
	l, err := a.Connect(ctx, received)
	if err != nil {
		return []pubsub.Finding{{Level: pubsub.Failure, Message: err.Error(), Fix: a.connectFix(err)}}
	}
	defer l.Close()

	found := pubsub.Finding{Level: pubsub.OK, Message: "a message published to amq.direct came back"}
	switch err := a.echo(ctx, l, received); {
	case err == nil:
	case pubsub.CodeOf(err) == pubsub.Forbidden:
		// A user may be barred from amq.direct on purpose, so that is only a warning.
		// A user who may not have a queue cannot subscribe at all.
		found = pubsub.Finding{Level: pubsub.Warning, Message: err.Error(), Fix: a.grant()}
		if strings.Contains(err.Error(), "queue '"+queuePrefix) {
			found.Level = pubsub.Failure
		}
	case a.alarm.Load() != nil:
		found = pubsub.Finding{Level: pubsub.Failure, Message: err.Error(), Fix: "free memory or disk on the broker; `rabbitmq-diagnostics alarms` says which"}
	default:
		found = pubsub.Finding{Level: pubsub.Failure, Message: "a test message did not come back: " + err.Error(), Fix: "look for the cause in the broker's log"}
	}
	return []pubsub.Finding{{Level: pubsub.OK, Message: fmt.Sprintf("connected to RabbitMQ, virtual host %q", a.uri.Vhost)}, found}
}

func (a *adapter) connectFix(err error) string {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, unreadable := errors.AsType[*fs.PathError](err)
	refusal, _ := errors.AsType[*amqp.Error](err)
	switch {
	case untrusted:
		return "use the host name on the broker's certificate, and name its authority with ?cacertfile=/path/to/ca.pem"
	case unreadable:
		return "name files that the gateway can read in cacertfile, certfile and keyfile"
	case errors.Is(err, amqp.ErrCredentials):
		return "put the right user and password in the URL; guest may connect only from the broker's own machine"
	case errors.Is(err, amqp.ErrVhost), refusal != nil && refusal.Code == amqp.NotAllowed:
		return fmt.Sprintf("rabbitmqctl add_vhost %s; %s", shellWord(a.uri.Vhost), a.grant())
	default:
		return "check the host and port, that the broker is running, and that the URL starts with amqps if and only if the port uses TLS"
	}
}

func (a *adapter) grant() string {
	return fmt.Sprintf(`rabbitmqctl set_permissions -p %s %s '^ratatosk\.' '.*' '.*'`, shellWord(a.uri.Vhost), shellWord(a.uri.Username))
}

func shellWord(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// echo publishes a message under a random routing key, and waits until the listener receives it.
func (a *adapter) echo(ctx context.Context, l pubsub.Listener, received probe.Probe) error {
	ctx, cancel := context.WithTimeout(ctx, echoTimeout)
	defer cancel()
	name := "amq.direct/ratatosk.doctor." + rand.Text()
	if err := l.Listen(ctx, name, ""); err != nil {
		return err
	}
	// A resource alarm blocks only a message's body, so an empty message would not reveal one.
	if err := a.Publish(ctx, name, pubsub.Message{Data: []byte("test")}); err != nil {
		return err
	}
	return received.Wait(ctx)
}
