// Command bench measures the gateway beside its peers, on Linux. README.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

type options struct {
	scenarios, servers []string
	runs               int
	scale              float64
	gateway            string
	dir                string
	profile            string
	table, chart       string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	b, err := newBench(ctx, o, stderr)
	if err != nil {
		return err
	}
	var (
		findings []finding
		failures error
	)
	for _, s := range scenarios {
		if !slices.Contains(o.scenarios, s.name) || ctx.Err() != nil {
			continue
		}
		found, err := b.run(ctx, s)
		findings = append(findings, found...)
		failures = errors.Join(failures, err)
	}
	table := markdown(findings, o, machine())
	fmt.Fprint(stdout, table)
	if failures != nil || ctx.Err() != nil {
		return errors.Join(failures, ctx.Err())
	}
	return errors.Join(save(o.table, table), save(o.chart, chart(findings)))
}

func save(path, text string) error {
	if path == "" {
		return nil
	}
	return os.WriteFile(path, []byte(text), 0o644)
}

func parse(args []string, stderr io.Writer) (o options, err error) {
	for _, s := range scenarios {
		o.scenarios = append(o.scenarios, s.name)
	}
	o.servers = everyone
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	choose(flags, "scenarios", &o.scenarios)
	choose(flags, "servers", &o.servers)
	flags.IntVar(&o.runs, "runs", 5, "how many runs each median is of")
	flags.Float64Var(&o.scale, "scale", 1, "multiplies the numbers of clients, messages, channels and rows")
	flags.StringVar(&o.gateway, "gateway", "", "a gateway `binary`, instead of one built from the checkout")
	flags.StringVar(&o.dir, "dir", "/var/tmp", "a `directory` on a disk, for the servers' data")
	flags.StringVar(&o.profile, "profile", "", "a `directory` for the gateway's CPU and heap profiles")
	flags.StringVar(&o.table, "table", "", "a `file` for the Markdown table")
	flags.StringVar(&o.chart, "chart", "", "a `file` for the SVG chart")
	switch err := flags.Parse(args); {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is no flag; see -help", flags.Arg(0))
	case o.runs < 1 || !(o.scale > 0):
		return o, errors.New("-runs and -scale must be above 0")
	case o.gateway != "" && o.profile != "":
		return o, errors.New("-profile builds a gateway of its own; leave out -gateway")
	}
	return o, nil
}

// choose adds a flag that narrows a list.
func choose(flags *flag.FlagSet, name string, chosen *[]string) {
	all := *chosen
	flags.Func(name, "a `list` of some of "+strings.Join(all, ","), func(text string) error {
		*chosen = strings.Split(text, ",")
		for _, word := range *chosen {
			if !slices.Contains(all, word) {
				return fmt.Errorf("there is no %q", word)
			}
		}
		return nil
	})
}
