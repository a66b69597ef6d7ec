package main

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

// callGateway runs the built binary against g, and returns what it printed and its status.
func callGateway(t *testing.T, g *harness.Gateway, env []string, stdin string, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, errs bytes.Buffer
	cmd := harness.Command(t, append([]string{"GATEWAY_URL=" + g.URL}, env...), args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

func TestPubReadsItsInputAsPeopleWriteIt(t *testing.T) {
	g := harness.Start(t)
	for i, test := range []struct {
		args        []string
		stdin, want string
	}{
		{args: []string{`{"n": 12345678901234567890}`}, want: `[{"n":12345678901234567890}]`},
		{args: []string{"hello, world"}, stdin: "unread", want: `["hello, world"]`},
		{args: []string{""}, stdin: "unread", want: `[""]`},
		{args: []string{"\xff"}, want: `["/w=="]`},
		{args: []string{"--", "-1"}, want: `[-1]`},
		{args: []string{"--format", "text", "1"}, want: `["1"]`},
		{stdin: "\uFEFF{\"a\":1}\r\ntext\r\n\r\n\xff\n2", want: `[{"a":1},"text","","/w==",2]`},
		{stdin: "\xff\xfe1\x00\r\x00\n\x00\xe9\x00", want: `[1,"é"]`},
	} {
		channel := fmt.Sprint("c", i)
		stdout, stderr, status := callGateway(t, g, nil, test.stdin, append([]string{"pub", channel}, test.args...)...)
		if got := g.Get(harness.Path(channel, "messages")).Get("messages.#.data"); status != 0 || got != test.want {
			t.Errorf("%q %q: got %s, status %d, %s; want %s", test.args, test.stdin, got, status, stderr, test.want)
		}
		if after := g.Get(harness.Path(channel, "messages") + "?since=" + strings.TrimSpace(stdout)); after.Get("messages.#") != "0" {
			t.Errorf("%q is not the last cursor: %s", stdout, after.Body)
		}
	}
}

func TestPubNamesRefusedLinesAndCanBeRunAgainUnderAKey(t *testing.T) {
	g := harness.Start(t)
	g.Put(harness.Path("n"), harness.Object{"schema": harness.Object{"type": "integer"}})
	_, stderr, status := callGateway(t, g, nil, "1\n{\n\"three\"\n4\n", "pub", "n", "--format", "json", "--key", "import")
	for _, want := range []string{"line 2: not valid JSON", "line 3: ", "2 of 4 lines were refused"} {
		if status != 1 || !strings.Contains(stderr, want) {
			t.Errorf("status %d, and no %q in:\n%s", status, want, stderr)
		}
	}
	_, stderr, status = callGateway(t, g, nil, "1\n2\n3\n4\n", "pub", "n", "--key", "import")
	if got := g.Get(harness.Path("n", "messages")).Get("messages.#.data"); status != 0 || got != "[1,4,2,3]" {
		t.Errorf("got %s, status %d, %s", got, status, stderr)
	}
}

func TestPubAndSubFindTheirCredentialAndSayWhatIsWrong(t *testing.T) {
	g := harness.Start(t, harness.Keyed)
	g.Publish("n", 1)
	token := harness.Grant("ann", "n", "subscribe", "publish")
	for _, test := range []struct {
		env, args []string
		complaint string
	}{
		{env: []string{"GATEWAY_API_KEY=" + g.Key + ",another-key\r"}},
		{env: []string{"GATEWAY_API_KEY=wrong", "GATEWAY_TOKEN=" + token}},
		{env: []string{"GATEWAY_TOKEN=wrong", "GATEWAY_URL=wrong"}, args: []string{"--token", token, "--url", g.URL + "/"}},
		{complaint: "set GATEWAY_API_KEY or GATEWAY_TOKEN"},
		{args: []string{"--token", harness.Grant("ann", "other", "subscribe")}, complaint: "grant"},
		{args: []string{"--url", harness.New(t).URL}, complaint: "no gateway answers"},
		{args: []string{"--url", "localhost:8080"}, complaint: "write it like http://"},
		{args: []string{"--url", g.URL + "?token=" + token}, complaint: "takes no user, query"},
	} {
		for _, command := range [][]string{{"pub", "n", "1"}, {"pub", "n"}, {"sub", "n", "--since", "oldest", "--limit", "1"}} {
			_, stderr, status := callGateway(t, g, test.env, "1\n", append(command, test.args...)...)
			if (status == 0) != (test.complaint == "") || !strings.Contains(stderr, test.complaint) || strings.Contains(stderr, token) {
				t.Errorf("%q %q %q: status %d, %s; want %q", test.env, command, test.args, status, stderr, test.complaint)
			}
		}
	}
}
