package testserver

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// RedisPassword is that of every Redis and Sentinel here.
const RedisPassword = "correct horse@battery"

// RedisMaster is the name by which the Sentinels of [RedisSentinel] know their master.
const RedisMaster = "replay"

// Redis starts a Redis on address that speaks only TLS, and keeps nothing on disk.
func Redis(t testing.TB, address string, authority *Authority, moreConfig ...string) *Process {
	return startRedis(t, address, authority, append(moreConfig, `save ""`, "repl-diskless-sync-delay 0", fmt.Sprintf("masterauth %q", RedisPassword)))
}

func startRedis(t testing.TB, address string, authority *Authority, moreConfig []string, args ...string) *Process {
	program, dir := Program(t, "redis-server"), t.TempDir()
	authority.WriteLoopback(t, dir)
	host, port, err := net.SplitHostPort(address)
	check(t, err)
	config := append([]string{
		"bind " + host, "port 0", "tls-port " + port, fmt.Sprintf("requirepass %q", RedisPassword),
		"tls-cert-file tls.crt", "tls-key-file tls.key", "tls-ca-cert-file ca.crt", "tls-auth-clients no", "tls-replication yes",
	}, moreConfig...)
	file := filepath.Join(dir, "redis.conf")
	check(t, os.WriteFile(file, []byte(strings.Join(config, "\n")), 0o600))
	command := exec.Command(program, append([]string{file}, args...)...)
	command.Dir = dir
	return Start(t, address, command)
}

// A RedisNode is one of several servers, with a client to look into it.
type RedisNode struct {
	*Process
	Address string
	Client  *redis.Client
}

func newRedisNode(t testing.TB, address string, authority *Authority, process *Process) *RedisNode {
	client := redis.NewClient(&redis.Options{Addr: address, Password: RedisPassword, TLSConfig: &tls.Config{RootCAs: authority.Pool()}})
	t.Cleanup(func() { _ = client.Close() })
	return &RedisNode{process, address, client}
}

// await asks a node until its answer holds a text.
func (n *RedisNode) await(t testing.TB, text string, command ...any) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		answer, err := n.Client.Do(t.Context(), command...).Result()
		if strings.Contains(fmt.Sprint(answer), text) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s answers %v with %v, %v; want %q", n.Address, command, answer, err, text)
		}
	}
}

// RedisSentinel starts a master, its replica and three Sentinels that are ready to fail over.
func RedisSentinel(t testing.TB, authority *Authority) (url string, master, replica *RedisNode) {
	address := FreeAddress(t)
	master = newRedisNode(t, address, authority, Redis(t, address, authority))
	hostAndPort := strings.Replace(address, ":", " ", 1)
	address = FreeAddress(t)
	replica = newRedisNode(t, address, authority, Redis(t, address, authority, "replicaof "+hostAndPort))
	replica.await(t, "master_link_status:up", "info", "replication")

	var sentinels []*RedisNode
	for range 3 {
		address := FreeAddress(t)
		sentinels = append(sentinels, newRedisNode(t, address, authority, startRedis(t, address, authority, []string{
			fmt.Sprintf("sentinel monitor %s %s 2", RedisMaster, hostAndPort), fmt.Sprintf("sentinel auth-pass %s %q", RedisMaster, RedisPassword),
			"sentinel down-after-milliseconds " + RedisMaster + " 2000", "sentinel failover-timeout " + RedisMaster + " 5000",
		}, "--sentinel")))
	}
	for _, sentinel := range sentinels {
		sentinel.await(t, "OK 3 usable", "sentinel", "ckquorum", RedisMaster)
		sentinel.await(t, "master-link-status:ok", "sentinel", "replicas", RedisMaster)
	}
	return "rediss+sentinel://" + addressesOf(sentinels) + "/" + RedisMaster, master, replica
}

// RedisCluster starts three masters, and a replica of the first.
func RedisCluster(t testing.TB, authority *Authority) (url string, masters []*RedisNode, replica *RedisNode) {
	const slots = 16384
	var nodes []*RedisNode
	for i := range 4 {
		address := FreeAddress(t)
		host, port, _ := strings.Cut(address, ":")
		_, busPort, _ := strings.Cut(FreeAddress(t), ":")
		node := newRedisNode(t, address, authority, Redis(t, address, authority, "cluster-enabled yes", "tls-cluster yes",
			"cluster-port "+busPort, "cluster-node-timeout 2000", "cluster-replica-validity-factor 0", "cluster-require-full-coverage no"))
		if i < 3 {
			check(t, node.Client.ClusterAddSlotsRange(t.Context(), i*slots/3, (i+1)*slots/3-1).Err())
			check(t, node.Client.Do(t.Context(), "cluster", "set-config-epoch", i+1).Err())
		}
		for _, earlier := range nodes {
			check(t, earlier.Client.Do(t.Context(), "cluster", "meet", host, port, busPort).Err())
		}
		nodes = append(nodes, node)
	}
	masters, replica = nodes[:3], nodes[3]
	first := masters[0].Client.ClusterMyID(t.Context()).Val()
	replica.await(t, "OK", "cluster", "replicate", first)
	replica.await(t, "master_link_status:up", "info", "replication")
	for _, node := range nodes {
		node.await(t, "slave "+first, "cluster", "nodes")
		node.await(t, fmt.Sprint("cluster_slots_ok:", slots), "cluster", "info")
		node.await(t, "cluster_state:ok", "cluster", "info")
	}
	return "rediss+cluster://" + addressesOf(masters), masters, replica
}

func addressesOf(nodes []*RedisNode) string {
	var addresses []string
	for _, node := range nodes {
		addresses = append(addresses, node.Address)
	}
	return strings.Join(addresses, ",")
}
