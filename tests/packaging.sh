#!/usr/bin/env bash
# Uses the crate as others will: packaged, installed, and from an outside crate in each kind of build.
set -euo pipefail
cd "$(dirname "$0")/.."
. tests/packages.sh
repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

step "package and install"
cargo package --quiet --allow-dirty --no-verify --package fibreloom
tar -xzf target/package/fibreloom-*.crate -C "$work"
mv "$work"/fibreloom-* "$work/package"
export CARGO_TARGET_DIR=$repository/target/outside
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

[profile.lto]
inherits = "release"
lto = "fat"
codegen-units = 1

[profile.abort]
inherits = "dev"
panic = "abort"
TOML
awk '/^```rust/ { inside = 1; next } /^```/ && inside { exit } inside' "$repository/README.md" >src/main.rs
mkdir src/bin && cp "$repository"/tests/outside/{moving,program}.rs src/bin/ && cp "$repository/tests/outside/plugin.rs" src/lib.rs
if cargo tree --quiet | grep -E 'clap|backtrace'; then echo "A library user gets the program's dependencies." >&2; exit 1; fi

for profile in dev release lto abort; do
    step "outside crate, $profile"
    timeout 300 cargo run --quiet --profile $profile --bin moving
    timeout 300 cargo run --quiet --profile $profile --bin program | grep "the last task has ended"
done
step "outside crate, the README's example"
timeout 300 cargo run --quiet --release --bin outside
step "outside crate, GNU ld"
cargo rustc --quiet --release --bin moving -- -C linker-features=-lld -C link-arg=-fuse-ld=bfd
timeout 60 "$CARGO_TARGET_DIR/release/moving"

refused() {
    local expected=$1 output
    shift
    if output=$("$@" 2>&1) || ! grep -qF "$expected" <<<"$output"; then
        echo "Expected a refusal that says '$expected', and got: $output" >&2
        exit 1
    fi
}
step "what is not supported says so"
cargo build --quiet --lib
refused "not into a shared library" python3 -c "import ctypes; exit(ctypes.CDLL('$CARGO_TARGET_DIR/debug/liboutside.so').start())"
# The build script decides from these variables alone, so no other target need be installed.
rustc --edition 2024 "$repository/build.rs" -o check
target() { env -C "$repository" OUT_DIR="$work" CARGO_CFG_TARGET_{OS=linux,ENV=gnu,POINTER_WIDTH=64,ENDIAN=little,ARCH=x86_64} "$@" "$PWD/check" | { ! grep 'cargo::error'; }; }
target
refused "needs Linux with glibc" target CARGO_CFG_TARGET_ENV=musl
refused "needs Linux with glibc" target CARGO_CFG_TARGET_OS=macos
refused "dynamically linked glibc" env RUSTFLAGS="-C target-feature=+crt-static" \
    cargo check --quiet --bin moving --target "$(rustc --print host-tuple)"
