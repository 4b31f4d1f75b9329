# Turns the output of Go's benchmarks into rows: work, time, floor, ratio.
BEGIN { FS = "\t" }

function span(ns) {
	return ns < 1e3 ? sprintf("%.0f ns", ns) : ns < 1e6 ? sprintf("%.0f µs", ns / 1e3) : sprintf("%.1f ms", ns / 1e6)
}

function size(bytes) { return sprintf("%.0f KiB", bytes / 1024) }

function row(work, time, floor, ratio) { printf "| %s | %s | %s | %s |\n", work, time, floor, ratio }

/^Benchmark/ && NF > 2 {
	kind = name = $1
	sub(/\/.*/, "", kind)
	sub(/^[^\/]*\//, "", name)
	sub(/(-[0-9]+)? *$/, "", name)
	gsub(/_/, " ", name)
	for (i = 3; i <= NF; i++) {
		split($i, pair, " ")
		metric[pair[2]] = pair[1]
	}
	time = metric["ns/op"]
	bytes = metric["B/op"]

	if (kind == "BenchmarkVerify") {
		row("Verify, " name, span(time), span(metric["floor-ns/op"]), sprintf("%.2f×", metric["x-floor"]))
	} else if (kind == "BenchmarkGrowth") {
		# The floor is the size before, scaled up.
		count = metric["disclosures"]
		scale = count > lastCount && lastCount ? count / lastCount : 0
		row("Growth, " name " disclosures", span(time) ", " size(bytes),
			scale ? span(lastTime * scale) ", " size(lastBytes * scale) : "",
			scale ? sprintf("%.2f×, %.2f×", time / lastTime / scale, bytes / lastBytes / scale) : "")
		lastCount = count
		lastTime = time
		lastBytes = bytes
	} else {
		row("Refuse past the limit, " name, span(time) ", " size(bytes), "", "")
	}
}
