#!/usr/bin/env bash
# Runs unmodified programs under the launcher: tests/programs.sh PATH-OF-fibreloom-run
set -euo pipefail
run=$(realpath "$1")
cd "$(dirname "$0")/.."
. tests/packages.sh
need_packages python3 libpython3.11-testsuite xz-utils zstd pigz git redis-server memcached ruby mariadb-server-core \
    mariadb-client-core diod fio golang-go libgc-dev default-jdk-headless
ulimit -n "$(ulimit -Hn)"
export FIBRELOOM_CARRIERS=2
work=$(mktemp -d)
server=
trap 'kill $server 2>/dev/null || true; rm -rf "$work"' EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

await() {
    for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.1; done
    echo "Gave up waiting for: $*" >&2
    exit 1
}

# Fails unless the launcher's report in $work/stats shows at least that many virtual threads, on at most that many others.
reported() {
    grep -a '^fibreloom-run:' "$work/stats" | awk -v least="$1" -v most="$2" '{ print; ok = $2 >= least && $11 <= most } END { exit !ok }'
}

launch() {
    timeout 120 "$run" --stats "$@" 2>"$work/stats" || { cat "$work/stats" >&2; return 1; }
}

step "the same output"
seq 1500000 >"$work/numbers"
git init -q "$work/repository" && cp -r src "$work/repository" && git -C "$work/repository" add .
while read -r command; do
    echo "$command"
    cmp <($command <"$work/numbers") <(launch $command <"$work/numbers")
    reported 1 40
done <<COMMANDS
xz -1 -T8 --block-size=1MiB
zstd -q -T8 -B1MiB
pigz -n -p8
sort --reverse --parallel=4 -S200M $work/numbers
git -C $work/repository grep --threads=8 SAFETY
ruby -e puts((1..200).map{|n|Thread.new{sleep(0.2);n*n}}.sum(&:value))
COMMANDS

step "CPython"
launch /usr/bin/python3 -c '
import threading
all = threading.Barrier(10_000)
threads = [threading.Thread(target=all.wait) for _ in range(10_000)]
[thread.start() for thread in threads]
[thread.join() for thread in threads]'
reported 10000 16
(cd "$work" && launch /usr/bin/python3 -m test test_threading test_thread test_queue test_threading_local test_socketserver test_signal test_threadsignals -j3 -u network | tail -n 4)

step "libgc, with 200 threads that allocate"
cc -O1 tests/fixtures/collected.c -o "$work/collected" -lgc
launch "$work/collected"
reported 200 60

step "Ruby and Java, whose threads overflow their stacks"
launch ruby -e '
def deep = deep + 1
caught = (1..20).map { Thread.new { begin; [0].each { deep }; rescue SystemStackError; sleep 0.1; 1; end } }
in_c = Thread.new { begin; Marshal.dump((1..1_000_000).inject([]) { |inner, _| [inner] }); rescue SystemStackError; 1; end }
exit caught.sum(&:value) + in_c.value == 21'
reported 21 16
launch java -Xshare:off -XX:+UseParallelGC tests/fixtures/Overflows.java
reported 500 24

step "diod, which takes the user of each request"
if [ "$(id -u)" = 0 ]; then
    mkdir -m 755 "$work/export" && chmod a+x "$work"
    for user in 54321 54322; do
        echo "only for $user" >"$work/export/$user" && chown $user "$work/export/$user" && chmod 600 "$work/export/$user"
    done
    read_as_each_user() {
        local port=$(free_port) user file
        "$@" /usr/sbin/diod --foreground --no-auth --no-userdb --config-file /dev/null --logdest /dev/null --listen "127.0.0.1:$port" \
            --export "$work/export" 2>"$work/stats" &
        server=$!
        await /usr/sbin/diodls --server "127.0.0.1:$port" --aname "$work/export"
        for user in 54321 54322 54321 0; do
            for file in 54321 54322; do
                /usr/sbin/diodcat --server "127.0.0.1:$port" --aname "$work/export" --uid $user $file 2>&1 || true
            done
        done
        kill $server && wait $server
    }
    read_as_each_user env >"$work/plain"
    read_as_each_user "$run" --stats >"$work/launched"
    cmp "$work/plain" "$work/launched"
    [ "$(grep -c "Permission denied" "$work/launched")" = 3 ]
    grep "pinned by" "$work/stats"
else
    echo "skipped, because it needs root"
fi

step "fio, with an io_uring in each thread"
write_and_verify() {
    "$@" fio --name=rings --directory="$work" --thread --numjobs=8 --ioengine=io_uring --iodepth=8 --rw=randwrite --size=2M --verify=crc32c \
        --verify_state_save=0 --output-format=terse | cut -d ';' -f 5,6,47
}
if write_and_verify env >"$work/plain"; then
    cmp "$work/plain" <(write_and_verify launch)
    grep "8 pinned by io_uring" "$work/stats"
else
    echo "skipped, because this system refuses io_uring"
fi

step "Go"
cat >"$work/main.go" <<GO
package main

import "C"
import "runtime"

func main() {
	go func() { for {} }()
	runtime.Gosched()
	runtime.GC()
}
GO
(cd "$work" && GOCACHE=$work/go CGO_ENABLED=1 go build -o with_cgo main.go)
launch sh -c "$work/with_cgo && true"
[ "$(grep -c "Go's runtime" "$work/stats")" = 1 ]

step "memcached and redis"
port=$(free_port)
"$run" --stats memcached -u "$(id -un)" -l 127.0.0.1 -p "$port" -t 32 2>"$work/stats" &
server=$!
await python3 -c "
import socket
client = socket.create_connection(('127.0.0.1', $port)).makefile('rw', newline='')
print('set key 0 0 2\r\nok\r\nget key\r\nquit\r', file=client, flush=True)
assert client.read().split() == 'STORED VALUE key 0 2 ok END'.split()"
kill $server && wait $server
reported 32 16
"$run" --stats redis-server --bind 127.0.0.1 --port "$port" --dir "$work" --appendonly yes >/dev/null 2>"$work/stats" &
server=$!
await redis-cli -p "$port" ping
[ "$(redis-cli -p "$port" incr counter)$(redis-cli -p "$port" flushall async)" = 1OK ]
redis-cli -p "$port" shutdown && wait $server
reported 3 16

step "MariaDB"
mkdir "$work/mariadb"
"$run" --stats /usr/sbin/mariadbd --no-defaults --user="$(id -un)" --datadir="$work/mariadb" --socket="$work/socket" --skip-networking \
    --skip-grant-tables --max-connections=1100 --innodb-use-native-aio=0 2>"$work/stats" &
server=$!
sql() { mariadb --no-defaults --socket="$work/socket" --batch --skip-column-names --execute "$1"; }
await sql "CREATE DATABASE test; CREATE TABLE test.numbers (n INT) ENGINE=InnoDB"
python3 tests/fixtures/mariadb_clients.py "$work/socket" $server 1000 16
[ "$(sql "SELECT COUNT(*), SUM(n) FROM test.numbers")" = $'1000\t499500' ]
sql SHUTDOWN && wait $server
grep "Shutdown complete" "$work/stats"
reported 1000 200
