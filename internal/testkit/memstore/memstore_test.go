package memstore

import (
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/storetest"
)

func TestItBehavesAsTheRealStoreDoes(t *testing.T) { storetest.Run(t, NewServer().Connect()) }
