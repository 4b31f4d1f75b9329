//go:build bench

package verifier

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/cputime"
	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testserver"
)

// TestRedisCluster measures what a verification costs the verifier and the masters of a
// cluster, over TLS.
func TestRedisCluster(t *testing.T) {
	authority := testserver.NewAuthority(t, nil)
	url, masters, _ := testserver.RedisCluster(t, authority)
	r := newRigWith(t, authority, "--replay-store", url)
	c := r.contender("Verifier with Redis Cluster, /v1/verify over HTTPS", connections, func(p string) answer { return r.verify(r.secure, p) })
	c.cost(t) // it opens the connections, and makes the keys that all records share

	type usage struct {
		cpu         time.Duration
		bytes, keys int
	}
	measure := func() (sum usage, keys []int) {
		for _, master := range masters {
			bytes, err := strconv.Atoi(master.Client.InfoMap(t.Context(), "memory").Item("Memory", "used_memory"))
			must(t, err)
			keys = append(keys, int(master.Client.DBSize(t.Context()).Val()))
			sum = usage{sum.cpu + cputime.Of(t, master.Pid), sum.bytes + bytes, sum.keys + keys[len(keys)-1]}
		}
		return sum, keys
	}
	before, _ := measure()
	compare(t, c)
	after, keys := measure()
	const records = rounds * requestsPerRound
	added := after.keys - before.keys // on a busy machine some have expired by now
	if added < requestsPerRound {
		t.Fatalf("only %d records were added", added)
	}
	fmt.Printf("The cluster's masters: %s of CPU and %d bytes a record; they hold %v keys of one audience\n",
		((after.cpu - before.cpu) / records).Round(time.Microsecond), (after.bytes-before.bytes)/added, keys)
}
