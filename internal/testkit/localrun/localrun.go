// Package localrun runs the built programs against a throwaway cluster, for the
// demo and the benchmarks.
package localrun

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"

	"github.com/sdjwt-operator/sdjwt-operator/internal/testkit/testcluster"
)

// A Stage is a cluster with a folder for its kubeconfig and the programs' logs.
type Stage struct {
	*testcluster.Cluster
	Dir string
	// Address is a free one on loopback, for the verifier.
	Address string
	// issuance is another, for the pods' endpoint.
	issuance string

	running []*exec.Cmd
}

// Start brings the cluster up. The caller closes the stage.
func Start(dir string) (*Stage, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	defer listener.Close() // after the control plane has taken its own ports
	issuance, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	defer issuance.Close()
	cluster, err := testcluster.Start()
	if err != nil {
		return nil, err
	}
	s := &Stage{Cluster: cluster, Dir: dir, Address: listener.Addr().String(), issuance: issuance.Addr().String()}
	if err := os.WriteFile(Kubeconfig(dir), cluster.KubeConfig, 0o600); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// IssuanceURL is the audience of pods' tokens, for a controller that has [Stage.IssuanceFlags].
func (s *Stage) IssuanceURL() string { return "https://" + s.issuance }

// IssuanceFlags have the controller serve pods.
func (s *Stage) IssuanceFlags() []string {
	return []string{"--issuance-listen", s.issuance, "--issuance-url", s.IssuanceURL()}
}

// Kubeconfig returns the administrator's kubeconfig of the stage in dir.
func Kubeconfig(dir string) string { return filepath.Join(dir, "kubeconfig") }

// Programs returns the folder of sdjwt and sdjwt-operator: that of `make build`, unless
// SDJWT_BIN names another.
func Programs() string {
	return cmp.Or(os.Getenv("SDJWT_BIN"), filepath.Join(testcluster.Root(), "bin"))
}

// Run starts the controller or the verifier.
func (s *Stage) Run(subcommand string, flags ...string) (*exec.Cmd, error) {
	return s.Launch("sdjwt-operator", subcommand, append([]string{
		"--kubeconfig", Kubeconfig(s.Dir), "--public-url", "http://" + s.Address, "--health-probe-bind-address", "0",
	}, flags...)...)
}

// Environment returns this process's, and the GOGC that the chart gives the controller or
// the verifier. A GOGC of this process's own comes later, and so it wins.
func Environment(component string) ([]string, error) {
	manifest, err := os.ReadFile(filepath.Join(testcluster.Root(), "config", "default", component+".yaml"))
	match := regexp.MustCompile(`name: GOGC, value: "(\w+)"`).FindSubmatch(manifest)
	if match == nil {
		return nil, errors.Join(err, fmt.Errorf("found no GOGC in the %s's manifest", component))
	}
	return append([]string{"GOGC=" + string(match[1])}, os.Environ()...), nil
}

// Launch starts a program in the stage's folder, and logs to a file named after the subcommand.
func (s *Stage) Launch(program, subcommand string, flags ...string) (*exec.Cmd, error) {
	log, err := os.OpenFile(filepath.Join(s.Dir, subcommand+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	command := exec.Command(filepath.Join(Programs(), program), append([]string{subcommand}, flags...)...)
	command.Dir, command.Stdout, command.Stderr = s.Dir, log, log
	if program == "sdjwt-operator" {
		if command.Env, err = Environment(subcommand); err != nil {
			return nil, err
		}
	}
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("starting the %s (has `make build` run?): %w", subcommand, err)
	}
	s.running = append(s.running, command)
	return command, nil
}

// End stops a program that [Stage.Run] started, if it still runs.
func End(command *exec.Cmd) {
	if command.Process.Signal(syscall.SIGTERM) == nil {
		_ = command.Wait() // its log says how it went
	}
}

// Close stops the programs and the cluster.
func (s *Stage) Close() error {
	for _, command := range s.running {
		End(command)
	}
	return s.Stop()
}
