package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk"
)

// startTimeout is how long the gateway waits for a NATS cluster.
const startTimeout = 2 * time.Minute

type serveCommand struct {
	settings  `embed:""`
	LogLevel  string `placeholder:"LEVEL" help:"debug, info, warn or error; info by default ($$GATEWAY_LOG_LEVEL)."`
	LogFormat string `placeholder:"FORMAT" help:"text or json; text by default ($$GATEWAY_LOG_FORMAT)."`
}

func (c *serveCommand) Run(p *process) error {
	cfg, err := c.load(p)
	if err != nil {
		return err
	}
	cfg.Logger, err = c.logger(p)
	if err != nil {
		return err
	}
	starting, cancel := context.WithTimeout(p.ctx, startTimeout)
	defer cancel()
	gateway, err := ratatosk.New(starting, cfg)
	if err != nil {
		return err
	}
	fmt.Fprint(p.stdout, greeting(cfg, gateway.Addr()))
	return gateway.Run(p.ctx)
}

func (c *serveCommand) logger(p *process) (*slog.Logger, error) {
	var level slog.Level
	text := cmp.Or(c.LogLevel, p.getenv("GATEWAY_LOG_LEVEL"), "info")
	if err := level.UnmarshalText([]byte(text)); err != nil {
		return nil, fmt.Errorf("there is no log level %q; there are debug, info, warn and error", text)
	}
	options := &slog.HandlerOptions{Level: level}
	switch format := cmp.Or(c.LogFormat, p.getenv("GATEWAY_LOG_FORMAT"), "text"); format {
	case "text":
		return slog.New(slog.NewTextHandler(p.stderr, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(p.stderr, options)), nil
	default:
		return nil, fmt.Errorf("there is no log format %q; there are text and json", format)
	}
}

// greeting says where the gateway listens, and what to try.
func greeting(cfg ratatosk.Config, addr net.Addr) string {
	scheme := "http://"
	if cfg.TLS.Cert != "" {
		scheme = "https://"
	}
	host := addr.String()
	if tcp := addr.(*net.TCPAddr); tcp.IP.IsUnspecified() {
		host = fmt.Sprintf("localhost:%d", tcp.Port)
	}
	base := scheme + host
	curl := "curl"
	if !cfg.Auth.Open() {
		curl += ` -H "Authorization: Bearer $GATEWAY_API_KEY"`
	}
	var b strings.Builder
	fmt.Fprintf(&b, "Ratatosk %s is listening on %s%s\n\n", versionText(), scheme, addr)
	fmt.Fprintf(&b, "  Console    %s/\n", base)
	fmt.Fprintf(&b, "  Subscribe  %s -N '%s/v1/events?channel=news'\n", curl, base)
	fmt.Fprintf(&b, "  Publish    %s -d '{\"hello\":\"world\"}' %s/v1/channels/news/messages\n\n", curl, base)
	switch {
	case cfg.Auth.Open() && cfg.Insecure:
		b.WriteString("No key is set: anyone who can reach it can read and publish everything.\n")
	case cfg.Auth.Open():
		b.WriteString("No key is set, so it serves only this machine. Set GATEWAY_API_KEY to go further.\n")
	}
	return b.String()
}
