package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/configfile"
)

var yggdrasilVariable = regexp.MustCompile(`^(?:(\w+)_)?YGGDRASIL_(POSTGRES|REDIS|RABBITMQ)_(\w+)=(?s:(.*))$`)

// usualURLs are the URLs that the variables change when the file gives none.
var usualURLs = map[string]string{
	"POSTGRES": "postgres://postgres:postgres@localhost:5432/postgres",
	"REDIS":    "redis://localhost:6379",
	"RABBITMQ": "amqp://guest:guest@localhost:5672/",
}

// applyYggdrasil applies the [NAMESPACE_]YGGDRASIL_* variables to the file's sources.
// Each variable changes one option of a source, or one part of its URL.
func applyYggdrasil(cfg *ratatosk.Config, env []string) error {
	for _, pair := range slices.Sorted(slices.Values(env)) {
		match := yggdrasilVariable.FindStringSubmatch(pair)
		if match == nil {
			continue
		}
		namespace := cmp.Or(strings.ToLower(match[1]), "default")
		broker := match[2]
		setting := match[3]
		value := strings.TrimSpace(match[4])
		var err error
		switch broker {
		case "POSTGRES":
			s := cfg.Postgres[namespace]
			err = setYggdrasil(&s.Source, broker, setting, value)
			put(&cfg.Postgres, namespace, s, s.URL)
		case "REDIS":
			s := cfg.Redis[namespace]
			err = setYggdrasil(&s, broker, setting, value)
			put(&cfg.Redis, namespace, s, s.URL)
		default:
			s := cfg.RabbitMQ[namespace]
			s.URL = cmp.Or(s.URL, usualURLs[broker])
			if setting == "HEARTBEAT" {
				s.Heartbeat, err = parseHeartbeat(value)
			} else {
				err = setYggdrasil(&s.Source, broker, setting, value)
			}
			put(&cfg.RabbitMQ, namespace, s, s.URL)
		}
		if err != nil {
			name, _, _ := strings.Cut(pair, "=")
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// parseHeartbeat reads a number of seconds, which is AMQP's unit, or a duration.
func parseHeartbeat(value string) (d time.Duration, err error) {
	if seconds, err := strconv.ParseUint(value, 10, 16); err == nil {
		return time.Duration(seconds) * time.Second, nil
	}
	err = configfile.Set(&d, value)
	return d, err
}

func setYggdrasil(s *ratatosk.Source, broker, setting, value string) error {
	s.URL = cmp.Or(s.URL, usualURLs[broker])
	options := map[string]any{
		"MAX_RETRIES": &s.MaxRetries, "SLOT_SIZE": &s.SlotSize,
		"PUBLISHER_CONNECTIONS": &s.PublisherConnections, "SUBSCRIBER_CONNECTIONS": &s.SubscriberConnections,
	}
	if into := options[setting]; into != nil {
		return configfile.Set(into, value)
	}
	u, err := url.Parse(s.URL)
	if err != nil || u.Scheme == "" {
		return errors.New("it changes a part of the source's url, and the one in the file is no URL; use one or the other")
	}
	password, hasPassword := u.User.Password()
	switch setting {
	case "HOSTNAME":
		u.Host = strings.TrimSuffix(net.JoinHostPort(strings.Trim(value, "[]"), u.Port()), ":")
	case "PORT":
		if _, err := strconv.ParseUint(value, 10, 16); err != nil {
			return fmt.Errorf("%.20q is no port", value)
		}
		u.Host = net.JoinHostPort(u.Hostname(), value)
	case "USERNAME":
		u.User = url.User(value)
		if hasPassword {
			u.User = url.UserPassword(value, password)
		}
	case "PASSWORD":
		u.User = url.UserPassword(u.User.Username(), value)
	case "DATABASE", "VIRTUAL_HOST":
		u.Path = "/" + value
		u.RawPath = "/" + url.PathEscape(value)
	case "HEARTBEAT": // Postgres and Redis need none, because the gateway pings every broker.
	default:
		return fmt.Errorf("there is no such setting; there are HOSTNAME, PORT, USERNAME, PASSWORD, DATABASE, VIRTUAL_HOST, HEARTBEAT, %s",
			strings.Join(slices.Sorted(maps.Keys(options)), ", "))
	}
	s.URL = u.String()
	return nil
}
