# Sourced by the test scripts.

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi
}

# Installs the Debian packages that are missing, or names them.
need_packages() {
    local missing=() package
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null | grep -q '^installed' || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian, so the tests assume that you have the equivalents of: $*" >&2
    # Scripts that run side by side take turns, and one that is ended finishes its installation.
    elif ! (trap '' TERM && flock 9 && as_root apt-get update -qq &&
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null) 9</var/lib/dpkg; then
        echo "Please install: ${missing[*]}" >&2
        exit 1
    fi
}

step() {
    echo "== [${SECONDS}s] $*"
}

# Starts a command that mostly compiles, to fill the time that tests spend asleep. One runs at a time.
in_background() {
    background_log=$(mktemp)
    # In a process group of its own, so that all of it can be ended.
    set -m
    "$@" </dev/null >"$background_log" 2>&1 &
    background=$!
    set +m
}

# Waits for it, shows its output, and fails if it has.
finish_background() {
    local status=0
    wait "$background" || status=$?
    background=
    cat "$background_log"
    rm "$background_log"
    return $status
}

end_background() {
    [ -z "${background:-}" ] || { kill -- "-$background" 2>/dev/null; rm "$background_log"; } || true
}

# `cargo test` with the crate optimised. The debug build has been through clippy already.
test_optimised() {
    env -u RUSTC_WORKSPACE_WRAPPER cargo test --quiet --workspace --config tests/optimised.toml "$@"
}

# Reads cargo's messages in JSON, and gives the program that it has built.
executable() {
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}

# finds REPORT BUG COMMAND...: tests/outside/planted.rs passes without the bug, and with it fails with that report.
finds() {
    local output
    "${@:3}" none
    if output=$("${@:3}" "$2" 2>&1) || ! grep -qF "$1" <<<"$output"; then
        echo "Expected a report of '$1', and got: $output" >&2
        exit 1
    fi
}
