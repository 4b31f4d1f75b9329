package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// paceCollector lets the heap grow by percent, and by extra bytes more, between
// collections. With a few megabytes live, Go would otherwise collect every few
// hundred requests. The variable GOGC overrides it. Call the result at exit.
func paceCollector(percent, extra int) (done func()) {
	if os.Getenv("GOGC") != "" {
		return func() {}
	}
	debug.SetGCPercent(percent)
	ballast := make([]byte, extra*100/percent) // never touched, so it takes no memory
	return func() { runtime.KeepAlive(ballast) }
}
