package integration

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/configfile"
	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

func pages(t *testing.T) map[string]string {
	all := map[string]string{}
	for _, path := range append(must(filepath.Glob(filepath.Join(h.Root(), "docs", "*.md"))), filepath.Join(h.Root(), "README.md"), filepath.Join(h.Root(), "CONTRIBUTING.md"), filepath.Join(h.Root(), "SECURITY.md")) {
		all[path] = string(must(os.ReadFile(path)))
	}
	if len(all) < 2 {
		t.Fatal("there are no pages")
	}
	return all
}

func blocks(page, language string) (texts []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		texts = append(texts, match[1])
	}
	return texts
}

// A shell is a reader's terminals, in the checkout.
type shell struct {
	t       *testing.T
	env     []string
	gateway *testserver.Process
}

var startsAGateway = regexp.MustCompile(`^(go run \./cmd/gateway|gateway)( --|$)`)

// run starts a command, and waits until it has ended or, if it stays, has got going.
func (s *shell) run(line string) *testserver.Process {
	t, serves := s.t, startsAGateway.MatchString(line)
	if serves && s.gateway != nil {
		s.gateway.Kill()
	}
	name, _, _ := strings.Cut(strings.TrimPrefix(line, "export "), "=")
	exports := strings.HasPrefix(line, "export ")
	if exports {
		line += "; printf %s \"$" + name + `"`
	}
	cmd := exec.Command("sh", "-c", strings.ReplaceAll(line, "curl ", "curl -sS "))
	cmd.Dir, cmd.Env = h.Root(), slices.Concat(s.env, []string{"GATEWAY_DATA=" + t.TempDir()})
	p := testserver.Start(t, cmd)
	until(t, line+" has got going", func() bool {
		select {
		case <-p.Done():
			equal(t, line+": "+p.Output(), p.ExitCode(), 0)
			return true
		default:
			out := p.Output()
			return strings.Contains(out, "listening on") || strings.Contains(out, map[bool]string{false: "Y_CONNECTED", true: "Y_SYNCED"}[strings.Contains(line, "snapshot")])
		}
	})
	if exports {
		s.env = append(s.env, name+"="+p.Output())
	}
	if serves {
		s.gateway = p
	}
	return p
}

// TestTheCommandsInTheDocs runs each page's console blocks, after its SQL. A line
// under a command must show in that command's output, with … for any text.
func TestTheCommandsInTheDocs(t *testing.T) {
	t.Parallel()
	for path, page := range pages(t) {
		if blocks(page, "console") == nil {
			continue
		}
		t.Run(filepath.Base(path), func(t *testing.T) {
			address, bin := fmt.Sprint("127.0.0.1:", testserver.FreePort(t)), t.TempDir()
			must(0, os.Symlink(h.Binary(t), filepath.Join(bin, "gateway")))
			if strings.Contains(page, "go run") { // The first build may take longer than a command is given.
				must(exec.Command("go", "build", "-C", h.Root(), "-o", t.TempDir(), "./cmd/gateway").Output())
			}
			page = strings.ReplaceAll(page, "localhost:8080", address)
			if sql := blocks(page, "sql"); sql != nil {
				pg := testserver.StartPostgres(t)
				pg.Exec(t, strings.Join(sql, ""))
				page = strings.ReplaceAll(page, "postgres://localhost/app", "'"+pg.URL()+"'")
			}
			s := &shell{t: t, env: append(h.Command(t, nil).Env, "GATEWAY_LISTEN="+address, "GATEWAY_URL=http://"+address, "no_proxy=*", "PATH="+bin+":"+os.Getenv("PATH"))}
			for _, block := range blocks(page, "console") {
				var (
					last   *testserver.Process
					checks []func() error
				)
				for line := range strings.Lines(block) {
					if command, ok := strings.CutPrefix(strings.TrimSpace(line), "$ "); ok {
						command, _, _ = strings.Cut(command, "  #")
						last = s.run(strings.TrimSpace(command))
						continue
					}
					p, want := last, regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(line)), "…", ".*"))
					checks = append(checks, func() error {
						if !want.MatchString(p.Output()) {
							return fmt.Errorf("%s is not in the output:\n%s", line, p.Output())
						}
						return nil
					})
				}
				for _, check := range checks {
					testserver.Eventually(t, check)
				}
			}
		})
	}
}

func TestTheConfigurationsAndLinksInTheDocs(t *testing.T) {
	t.Parallel()
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)$`)
	all := pages(t)
	for path, page := range all {
		for _, block := range blocks(page, "yaml") {
			if err := configfile.Decode([]byte(block), &ratatosk.Config{}); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
		for _, match := range link.FindAllStringSubmatch(regexp.MustCompile("(?s)```.*?```").ReplaceAllString(page, ""), -1) {
			target := filepath.Join(filepath.Dir(path), cmp.Or(match[1], filepath.Base(path)))
			_, err := os.Stat(target)
			named := match[2] == "" || slices.ContainsFunc(heading.FindAllStringSubmatch(all[target], -1), func(h []string) bool {
				return strings.ToLower(strings.ReplaceAll(h[1], " ", "-")) == match[2]
			})
			if err != nil || !named {
				t.Errorf("%s: %s leads nowhere", path, match[0])
			}
		}
	}
}

func TestTheAdapterInTheDocsIsTheTestedOne(t *testing.T) {
	t.Parallel()
	tested := string(must(os.ReadFile(filepath.Join(h.Root(), "pubsub", "adaptertest", "example_test.go"))))
	shown := blocks(pages(t)[filepath.Join(h.Root(), "docs", "embedding.md")], "go")
	contains(t, tested, shown[len(shown)-1])
}
