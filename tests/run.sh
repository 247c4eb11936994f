#!/usr/bin/env bash
# Runs every test that needs no other platform, with real servers on loopback.
set -euo pipefail
cd "$(dirname "$0")/.."
. tests/packages.sh
need_packages g++ make pkg-config python3 gdb valgrind wrk redis-server postgresql mariadb-server-core libpq-dev libcurl4-openssl-dev libcurl3-gnutls \
    libssl-dev libsqlite3-dev
ulimit -n "$(ulimit -Hn)"
[ "$(ulimit -n)" -ge 12000 ] || { echo "The tests need 12,000 descriptors: raise \`ulimit -Hn\`." >&2; exit 1; }

work=$(mktemp -d)
servers=()
mariadb=
stop_servers() {
    end_background
    kill -INT "${servers[@]}" 2>/dev/null || true
    kill $mariadb 2>/dev/null || true
    wait
    rm -rf "$work"
}
trap stop_servers EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

await() {
    for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.1; done
    echo "Gave up waiting for: $*" >&2
    cat "$work"/*.log >&2
    exit 1
}

start_redis() {
    export FIBRELOOM_TEST_REDIS=$(free_port)
    redis-server --bind 127.0.0.1 --port "$FIBRELOOM_TEST_REDIS" --dir "$work" --save '' --tcp-backlog 4096 >"$work/redis.log" &
    servers+=($!)
    await redis-cli -p "$FIBRELOOM_TEST_REDIS" ping
}

start_postgres() {
    export FIBRELOOM_TEST_POSTGRES=$(free_port)
    local bin user=(env -C "$work")
    bin=$(pg_config --bindir)
    mkdir "$work/postgres"
    if [ "$(id -u)" = 0 ]; then
        chmod a+x "$work" && chown nobody "$work/postgres"
        user+=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
    fi
    "${user[@]}" "$bin/initdb" --no-sync --auth=trust --username=postgres --no-locale "$work/postgres" >/dev/null
    "${user[@]}" "$bin/postgres" -D "$work/postgres" -h 127.0.0.1 -p "$FIBRELOOM_TEST_POSTGRES" -k '' -F -N 200 2>"$work/postgres.log" &
    servers+=($!)
    await "$bin/pg_isready" -h 127.0.0.1 -p "$FIBRELOOM_TEST_POSTGRES"
}

start_mariadb() {
    export FIBRELOOM_TEST_MARIADB=$(free_port)
    mkdir "$work/mariadb"
    /usr/sbin/mariadbd --no-defaults --user="$(id -un)" --datadir="$work/mariadb" --socket="$work/mariadb.sock" \
        --bind-address=127.0.0.1 --port="$FIBRELOOM_TEST_MARIADB" --skip-grant-tables --skip-name-resolve --max-connections=500 \
        --back-log=500 --skip-innodb --default-storage-engine=Aria 2>"$work/mariadb.log" &
    mariadb=$!
    await grep "ready for connections" "$work/mariadb.log"
}

hold_eight_thousand_connections() {
    local address=127.0.0.1:$(free_port) server load threads open=0
    FIBRELOOM_CARRIERS=2 target/debug/examples/http_server "$address" >"$work/http.log" &
    server=$!
    trap "kill $server; stop_servers" EXIT
    await grep listening "$work/http.log"
    wrk --threads 1 --connections 8000 --duration 60s --timeout 60s "http://$address/" >"$work/wrk.log" &
    load=$!
    while [ "$open" -lt 8000 ] && kill -0 $load 2>/dev/null; do sleep 1; open=$(ls /proc/$server/fd | wc -l); done
    sleep 3
    threads=$(ls /proc/$server/task | wc -l)
    kill -INT $load && wait $load
    kill $server
    trap stop_servers EXIT
    cat "$work/wrk.log"
    echo "$open descriptors on $threads threads"
    # Beside the two carriers, a busy server may start those for tasks that compute, and the rescuer.
    [ "$open" -ge 8000 ] && [ "$threads" -le 10 ] && grep -q Requests/sec "$work/wrk.log" && ! grep -qE 'errors|Non-2xx' "$work/wrk.log"
}

start_redis
start_postgres
start_mariadb

step "build"
cargo test --workspace --no-run --quiet
in_background nice -n 13 tests/packaging.sh

step "tests"
cargo test --workspace -- --quiet --test-threads 3
step "real libraries and allocators, optimised"
test_optimised --test libraries --test '*malloc*' -- --test-threads 3
step "preempting as often as possible"
FIBRELOOM_PREEMPTION=stress cargo test --workspace --test runtime -- --quiet --test-threads 3 task:: channel:: shims::sync:: fibre::thread_locals
FIBRELOOM_PREEMPTION=stress test_optimised --test '*malloc*' -- --test-threads 3
step "models"
cargo test --workspace --test models -- --quiet
step "programs"
tests/programs.sh target/debug/fibreloom-run

step "examples"
for example in scopes pipeline virtual_time event_loop axum_handler "newsletter 4000"; do
    timeout 60 target/debug/examples/$example
done
timeout 60 python3 tests/fixtures/overload.py target/debug/examples/service
hold_eight_thousand_connections

step "Valgrind"
finds "Invalid read" use-after-free valgrind --quiet --error-exitcode=1 target/debug/examples/planted

step "benchmarks, briefly"
timeout 60 target/debug/fibreloom-bench
timeout 60 target/debug/fibreloom-bench soak --duration 10s 2>&1 | tail -n 9
timeout 300 benches/compare/run.py --smoke target/debug/examples

step "packaging"
finish_background
step "all passed"
