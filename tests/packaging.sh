#!/usr/bin/env bash
# Uses the crate as others will: packaged, installed, and from an outside crate in several kinds of build.
set -euo pipefail
cd "$(dirname "$0")/.."
. tests/packages.sh
unset RUSTC_WORKSPACE_WRAPPER
repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

step "package and install"
cargo package --quiet --allow-dirty --no-verify --package fibreloom
tar --touch -xzf target/package/fibreloom-*.crate -C "$work"
mv "$work"/fibreloom-* "$work/package"
export CARGO_PROFILE_DEV_DEBUG=false CARGO_TARGET_DIR=$repository/target/outside
cd "$work"
for source in "--path package" "--git file://$repository"; do
    cargo install --quiet --debug --force --root installed $source 2>&1 | { grep -v 'be sure to add' || true; }
    installed/bin/fibreloom-bench --tasks 100 --sleep 10ms --json
    (cd / && "$work/installed/bin/fibreloom-run" --stats sort --version >/dev/null)
    rm installed/bin/fibreloom-*
done

mkdir -p outside/src && cd outside
cat >Cargo.toml <<'TOML'
[package]
name = "outside"
edition = "2024"

[lib]
crate-type = ["cdylib"]

[dependencies]
fibreloom = { path = "../package", default-features = false }
libc = "0.2"

[profile.abort]
inherits = "dev"
panic = "abort"
TOML
awk '/^```rust/ { inside = 1; next } /^```/ && inside { exit } inside' "$repository/README.md" >src/main.rs
mkdir src/bin && mkdir src/bin/program && cp "$repository/tests/outside/program.rs" src/bin/program/main.rs &&
    cp "$repository/tests/outside/moving.rs" src/bin/program/ &&
    cp "$repository/tests/outside/planted.rs" src/bin/ && cp "$repository/tests/outside/plugin.rs" src/lib.rs
if cargo tree --quiet | grep -E 'clap|backtrace'; then echo "A library user gets the program's dependencies." >&2; exit 1; fi

# Runs a program of the outside crate. The other arguments are for its build.
run() {
    local program
    program=$(cargo rustc --quiet --message-format json-render-diagnostics --bin "$@" | executable)
    timeout 120 "$program" || { echo "$* ended with status $?" >&2; return 1; }
}

check_program() {
    step "outside crate, $1"
    run program "${@:2}" | grep "the last task has ended"
}

check_program dev
check_program abort --profile abort
# With the bitcode, one optimised build of the libraries serves all three.
RUSTFLAGS=-Cembed-bitcode=yes check_program release --release
RUSTFLAGS=-Cembed-bitcode=yes check_program "GNU ld" --release -- -C linker-features=-lld -C link-arg=-fuse-ld=bfd
RUSTFLAGS=-Cembed-bitcode=yes check_program LTO --release -- -C lto=fat -C codegen-units=1

step "a cdylib, loaded by Python"
cargo build --quiet --lib
load="import ctypes; exit(ctypes.CDLL('$CARGO_TARGET_DIR/debug/liboutside.so').answer() != 42)"
[ -z "$(timeout 60 python3 -c "$load" 2>&1 || echo failed)" ]
{ ! FIBRELOOM_BACKEND=fibres python3 -c "$load" 2>&1; } | grep "not into a shared library"

step "a static program, and the README's example"
run outside
static=(--target "$(rustc --print host-tuple)")
RUSTFLAGS="-C target-feature=+crt-static" run planted "${static[@]}"
