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
    # Scripts that run side by side take turns.
    elif ! { flock 9 && as_root apt-get update -qq &&
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null; } 9</var/lib/dpkg; then
        echo "Please install: ${missing[*]}" >&2
        exit 1
    fi
}

step() {
    echo "== [${SECONDS}s] $*"
}

# `cargo test` with the crate optimised. The debug build has been through clippy already.
test_optimised() {
    env -u RUSTC_WORKSPACE_WRAPPER cargo test --quiet --workspace --config tests/optimised.toml "$@"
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
