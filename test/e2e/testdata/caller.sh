# Calls through the sidecar about five times a second, for 20 minutes at most, and
# never retries. It prints a line for each call, and stops when its input ends.
while [ $SECONDS -lt 1200 ]; do
	answer=$(curl --silent --show-error --max-time 20 --write-out ' %{http_code}' http://127.0.0.1:8099/ 2>&1)
	printf '%(%T)T %s\n' -1 "${answer//[$'\r\n']/}"
	read -r -t 0.2
	[ $? -gt 128 ] || break
done
