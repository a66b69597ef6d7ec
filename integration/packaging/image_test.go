package packaging

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"
	"go.yaml.in/yaml/v3"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// TestImageSteps needs no container engine: it takes the build command, the environment and the
// health check from the files, and runs them here. It says nothing of the base images or the user.
func TestImageSteps(t *testing.T) {
	testserver.Needed(t)
	dockerfile := strings.ReplaceAll(read(t, harness.Root(), "Dockerfile"), "\\\n", "")
	instruction := func(pattern string) string {
		found := regexp.MustCompile(`(?m)^` + pattern + `$`).FindStringSubmatch(dockerfile)
		if found == nil {
			t.Fatalf("the Dockerfile has no %s", pattern)
		}
		return found[1]
	}
	src := buildContext(t)
	run(t, src, []string{"TARGETOS=linux", "TARGETARCH=" + runtime.GOARCH, "VERSION=v9"}, "sh", "-c", instruction(`RUN (.*go build.*)`))
	binary := filepath.Join(src, instruction(`COPY --from=build /src/(\S+) .*`))
	checkVersion(t, binary, "v9")
	checkStatic(t, binary)

	// image returns the image's environment, with the volume in a directory of the test.
	image := func(g *harness.Gateway, more ...string) []string {
		env := strings.Replace(instruction(`ENV (.*)`), "="+instruction(`VOLUME (.*)`), "="+g.Data, 1)
		return append(strings.Fields(env), more...)
	}
	healthy := func(g *harness.Gateway) error {
		cmd := exec.Command("sh", "-c", instruction(`HEALTHCHECK .* CMD (.*)`))
		cmd.Env = append(os.Environ(), "GATEWAY_LISTEN="+g.Addr())
		return cmd.Run()
	}

	t.Run("with no key it does not start", func(t *testing.T) {
		g := harness.New(t)
		p, _ := launch(t, binary, image(g))
		if p.ExitCode() != 1 || !strings.Contains(p.Output(), "set GATEWAY_API_KEY") {
			t.Errorf("status %d: %s", p.ExitCode(), p.Output())
		}
		if healthy(g) == nil {
			t.Error("the health check passes with no gateway")
		}
	})

	t.Run("compose streams its table", func(t *testing.T) {
		var compose struct {
			Services map[string]struct {
				Command     []string
				Environment map[string]string
			}
			Configs map[string]struct{ Content string }
		}
		if err := yaml.Unmarshal([]byte(read(t, harness.Root(), "compose.yaml")), &compose); err != nil {
			t.Fatal(err)
		}
		options := []testserver.PostgresOption{testserver.PostgresVersion(18), testserver.PostgresSetting("wal_level", "replica")}
		for _, arg := range compose.Services["postgres"].Command {
			if name, value, ok := strings.Cut(arg, "="); ok {
				options = append(options, testserver.PostgresSetting(name, value))
			}
		}
		pg := testserver.StartPostgres(t, options...)
		pg.Exec(t, compose.Configs["schema"].Content)
		password := interpolate(t, compose.Services["postgres"].Environment["POSTGRES_PASSWORD"])
		pg.Exec(t, "ALTER ROLE postgres PASSWORD '"+password+"'")
		db := pg.Connect(t)
		pg.WriteFile(t, "pg_hba.conf", []byte("host all all all scram-sha-256\n"))
		exec := func(sql string) {
			if _, err := db.Exec(t.Context(), sql); err != nil {
				t.Fatal(err)
			}
		}
		exec("SELECT pg_reload_conf()")

		g := harness.New(t, harness.Keyed)
		env := image(g, "GATEWAY_LISTEN="+g.Addr())
		for name, value := range compose.Services["gateway"].Environment {
			env = append(env, name+"="+strings.Replace(interpolate(t, value), "postgres:5432", pg.Addr(), 1))
		}
		g.Process, _ = launch(t, binary, env)
		testserver.Eventually(t, func() error { return healthy(g) })
		s := g.Subscribe("cdc:todos", nil)
		for i := range 2 {
			exec("INSERT INTO todos (title) VALUES ('hello')")
			s.Expect("Y_EVENT", "data.record.id", strconv.Itoa(i+1))
		}
		g.Stop()
		if entries, _ := os.ReadDir(g.Data); len(entries) == 0 {
			t.Error("the log is not in the volume")
		}
	})
}

// interpolate fills in variables as compose does for a user who has set only the API key.
func interpolate(t *testing.T, text string) string {
	return regexp.MustCompile(`\$\{[^}]*\}`).ReplaceAllStringFunc(text, func(variable string) string {
		return run(t, "", []string{"GATEWAY_API_KEY=" + harness.APIKey, "GATEWAY_JWT_SECRET=", "POSTGRES_PASSWORD="}, "sh", "-c", `printf %s "`+variable+`"`)
	})
}

// buildContext copies what .dockerignore lets through.
func buildContext(t *testing.T) string {
	t.Helper()
	patterns, err := ignorefile.ReadAll(strings.NewReader(read(t, harness.Root(), ".dockerignore")))
	if err != nil {
		t.Fatal(err)
	}
	matcher, err := patternmatcher.New(patterns)
	if err != nil {
		t.Fatal(err)
	}
	for _, private := range []string{".env", "data/log", ".git/config", "gateway.yaml"} {
		if ignored, err := matcher.MatchesOrParentMatches(private); !ignored {
			t.Errorf("%s would be sent to the builder (%v)", private, err)
		}
	}
	dir := t.TempDir()
	err = fs.WalkDir(os.DirFS(harness.Root()), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		switch ignored, err := matcher.MatchesOrParentMatches(path); {
		case ignored && entry.IsDir():
			return fs.SkipDir
		case ignored || err != nil:
			return err
		case entry.IsDir():
			return os.Mkdir(filepath.Join(dir, path), 0o700)
		}
		return os.WriteFile(filepath.Join(dir, path), []byte(read(t, harness.Root(), path)), 0o600)
	})
	if err != nil {
		t.Fatal(err)
	}
	return dir
}
