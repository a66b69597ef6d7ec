package limits

import (
	"testing"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestAMessageMayBeExactlyAsLargeAsTheLimit(t *testing.T) {
	l := Limits{MessageSize: 100}
	if err := l.CheckMessage(100); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	err := l.CheckMessage(101)
	if pubsub.CodeOf(err) != pubsub.TooLarge || err.Error() != "a message may have 100 bytes, and this one has 101" {
		t.Errorf("over the limit: got %v", err)
	}
}

func TestAFrameHasRoomAroundTheLargestMessage(t *testing.T) {
	for _, size := range []int{1, 1 << 20, 16 << 20} {
		if room := (Limits{MessageSize: size}).FrameSize() - size; room != 64<<10 {
			t.Errorf("a message of %d bytes leaves %d for the other fields, want 64 KiB", size, room)
		}
	}
}
