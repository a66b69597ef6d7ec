package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/configfile"
)

// settings are the flags of every command that reads the gateway's configuration.
// Flags beat the environment, which beats the file.
type settings struct {
	Config string `placeholder:"FILE" help:"A YAML configuration ($$GATEWAY_CONFIG)."`

	Listen   string `placeholder:"HOST:PORT" help:"Where to listen; 127.0.0.1:8080 by default ($$GATEWAY_LISTEN)."`
	Insecure bool   `help:"Serve beyond loopback although no key is set in $$GATEWAY_API_KEY or $$GATEWAY_JWT_SECRET ($$GATEWAY_INSECURE)."`
	TLSCert  string `name:"tls-cert" placeholder:"FILE" help:"Serve TLS with this PEM certificate ($$GATEWAY_TLS_CERT)."`
	TLSKey   string `name:"tls-key" placeholder:"FILE" help:"Its key ($$GATEWAY_TLS_KEY)."`

	Data          string `placeholder:"DIR" help:"Where the embedded log lives; ./data by default ($$GATEWAY_DATA)."`
	NATS          string `name:"nats" placeholder:"URL,..." help:"Keep the log in this NATS cluster instead ($$GATEWAY_NATS)."`
	Retention     string `placeholder:"AGE" help:"How long events are kept; 24h by default ($$GATEWAY_RETENTION)."`
	RetentionSize string `placeholder:"SIZE" help:"How large the log may grow; 1GiB by default ($$GATEWAY_RETENTION_SIZE)."`

	Postgres string `placeholder:"URL" help:"A Postgres database, for postgres: and cdc: channels ($$GATEWAY_POSTGRES)."`
	Tables   string `placeholder:"a,b,sales.*" help:"Its tables to stream ($$GATEWAY_TABLES)."`
	Redis    string `placeholder:"URL" help:"A Redis server ($$GATEWAY_REDIS)."`
	RabbitMQ string `name:"rabbitmq" placeholder:"URL" help:"A RabbitMQ server ($$GATEWAY_RABBITMQ)."`
	ICON     string `name:"icon" placeholder:"URL" help:"An ICON node ($$GATEWAY_ICON)."`
}

// getenv returns a variable without the white space that a file of them, saved on Windows, leaves on it.
func (p *process) getenv(name string) string {
	for _, pair := range p.env {
		if value, ok := strings.CutPrefix(pair, name+"="); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (s *settings) load(p *process) (cfg ratatosk.Config, err error) {
	if path := cmp.Or(s.Config, p.getenv("GATEWAY_CONFIG")); path != "" {
		file, err := os.ReadFile(path)
		if err != nil {
			return cfg, fmt.Errorf("--config: %w", err)
		}
		if err := configfile.Decode(file, &cfg); err != nil {
			return cfg, fmt.Errorf("%s: %w", path, err)
		}
	}
	if err := applyYggdrasil(&cfg, p.env); err != nil {
		return cfg, err
	}

	const namespace = "default"
	postgres, redis, rabbit, icon := cfg.Postgres[namespace], cfg.Redis[namespace], cfg.RabbitMQ[namespace], cfg.ICON[namespace]
	insecure := map[bool]string{true: "true"}[s.Insecure]
	for _, o := range []struct {
		name, flag string
		into       any
	}{
		{"listen", s.Listen, &cfg.Listen},
		{"insecure", insecure, &cfg.Insecure},
		{"tls-cert", s.TLSCert, &cfg.TLS.Cert},
		{"tls-key", s.TLSKey, &cfg.TLS.Key},
		{"data", s.Data, &cfg.Data},
		{"nats", s.NATS, &cfg.NATS},
		{"retention", s.Retention, &cfg.Retention.Age},
		{"retention-size", s.RetentionSize, &cfg.Retention.Size},
		{"api-key", "", &cfg.Auth.APIKeys}, // Secrets have no flags, which other users can see.
		{"jwt-secret", "", &cfg.Auth.JWTSecret},
		{"postgres", s.Postgres, &postgres.URL},
		{"tables", s.Tables, &postgres.Tables},
		{"redis", s.Redis, &redis.URL},
		{"rabbitmq", s.RabbitMQ, &rabbit.URL},
		{"icon", s.ICON, &icon.URL},
	} {
		from, text := "--"+o.name, o.flag
		if text == "" {
			from = "GATEWAY_" + strings.ToUpper(strings.ReplaceAll(o.name, "-", "_"))
			text = p.getenv(from)
		}
		if text == "" {
			continue
		}
		if err := configfile.Set(o.into, text); err != nil {
			return cfg, fmt.Errorf("%s: %w", from, err)
		}
	}
	if postgres.URL == "" && len(postgres.Tables) > 0 {
		return cfg, errors.New("tables are named, but no database; add --postgres URL")
	}
	put(&cfg.Postgres, namespace, postgres, postgres.URL)
	put(&cfg.Redis, namespace, redis, redis.URL)
	put(&cfg.RabbitMQ, namespace, rabbit, rabbit.URL)
	put(&cfg.ICON, namespace, icon, icon.URL)
	return cfg, nil
}

// put stores a source's settings, if they have a URL.
func put[T any](sources *map[string]T, namespace string, source T, url string) {
	if url == "" {
		return
	}
	if *sources == nil {
		*sources = map[string]T{}
	}
	(*sources)[namespace] = source
}
