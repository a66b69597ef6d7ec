package syschannel

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// connect reports a connection, and returns the data that its event is to have.
func (n *node) connect(id string) string {
	n.Connection(Connection{Event: "connect", ID: id, Transport: "sse"})
	return fmt.Sprintf(`{"event":"connect","id":%q,"transport":"sse"}`, id)
}

func TestConnectionsAreGatheredFor50MillisecondsAndWrittenInOrder(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		first := n.connect("1")
		time.Sleep(40 * time.Millisecond)
		n.Connection(Connection{Event: "disconnect", ID: "2", Sub: "ann", Transport: "websocket"})
		n.holds(Connections)
		time.Sleep(10 * time.Millisecond)
		n.holds(Connections, first, `{"event":"disconnect","id":"2","sub":"ann","transport":"websocket"}`)
	})
}

func TestAStoppingReporterWritesWhatIsLeft(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		last := n.connect("1")
		n.Undecodable(job("1"), "csv", errors.New("no header"))
		n.reporting.Stop()
		n.holds(Connections, last)
		want.Equal(t, "the number of letters", len(n.written(Invalid)), 1)
	})
}

func TestReportsThatDoNotFitBecomeOneGap(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		large := storedJob(`"` + strings.Repeat("x", 1<<20) + `"`)
		for range 2 * backlogSize / len(large.Data) {
			n.Undecodable(large, "csv", errors.New("no header"))
		}
		time.Sleep(time.Second)
		n.Undecodable(job("2"), "csv", errors.New("no header"))
		time.Sleep(time.Second)
		written := n.written(Invalid)
		want.Equal(t, "the number of events", len(written), 3)
		want.Equal(t, "what follows the first letter", written[1:], []string{"gap upstream", `{"channel":"jobs","reason":"transformer csv: no header","data":2}`})
		n.holds(Connections)
	})
}

func TestReportsThatCannotBeWrittenBecomeAGapOnceTheLogIsBack(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		n.link.SetFaults(memstore.Faults{CutOff: true})
		n.connect("lost")
		n.Undecodable(storedJob("1"), "csv", errors.New("no header"))
		time.Sleep(time.Minute)
		later := n.connect("later")
		n.link.SetFaults(memstore.Faults{})
		time.Sleep(10 * time.Second)
		n.holds(Connections, "gap upstream", later)
		n.holds(Invalid, "gap upstream")
	})
}

func TestAGapThatIsDueIsWrittenAtAStop(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		n.link.SetFaults(memstore.Faults{CutOff: true})
		n.connect("lost")
		time.Sleep(60 * time.Millisecond)
		n.link.SetFaults(memstore.Faults{})
		n.reporting.Stop()
		n.holds(Connections, "gap upstream")
	})
}
