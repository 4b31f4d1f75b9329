// Package testkit groups what only tests, the demo and the benchmarks use. It may
// import anything, and nothing that ships imports it.
//
// Start at testcluster, a real API server. testissuer mints tokens, and testserver
// runs other real programs on loopback.
package testkit
