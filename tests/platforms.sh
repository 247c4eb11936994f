#!/usr/bin/env bash
# Runs the suite on other platforms, from Debian 12 on x86-64: tests/platforms.sh [PLATFORM...]
# A platform is aarch64, under emulation, or the glibc of a Debian suite such as trixie, sid or experimental.
set -euo pipefail
cd "$(dirname "$0")/.."
. tests/packages.sh
tools=$PWD/target/platforms
mkdir -p "$tools"

root=$tools/aarch64

# Unpacks the suite's libc6 and nothing else.
fetch_glibc() {
    local tree=$tools/$1 mirror
    [ -e "$tree/complete" ] && return
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    mkdir -p "$tree/lists/partial"
    echo "deb [arch=amd64] $mirror $1 main" >"$tree/sources.list"
    local apt=(-o "Dir::State::Lists=$tree/lists" -o "Dir::Etc::SourceList=$tree/sources.list" -o Dir::Etc::SourceParts=/dev/null
        -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o APT::Sandbox::User="$(id -un)")
    apt-get "${apt[@]}" update -qq
    (cd "$tree" && apt-get "${apt[@]}" download -qq "libc6/$1" && dpkg-deb -x libc6_*.deb . && touch complete)
}

# Debian's compiler and its aarch64 `std`, unpacked beside the installed toolchain.
fetch_aarch64_compiler() {
    [ -e "$root/complete" ] && return
    mkdir -p "$root"/{debs,lists/partial}
    local apt=(-o "Dir::State::Lists=$root/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o APT::Architectures::=amd64
        -o APT::Architectures::=arm64 -o APT::Sandbox::User="$(id -un)") shared
    apt-get "${apt[@]}" update -qq
    shared=$(apt-cache "${apt[@]}" depends libstd-rust-web-dev:amd64 | awk '/Depends: libstd-rust/ { print $2 }')
    (cd "$root/debs" && apt-get "${apt[@]}" download -qq rustc-web "$shared" libstd-rust-web-dev:{amd64,arm64} \
        $(apt-cache "${apt[@]}" depends "$shared" | awk '/Depends: libllvm/ { print $2 }'))
    for package in "$root"/debs/*.deb; do dpkg-deb -x "$package" "$root"; done
    touch "$root/complete"
}

test_aarch64() {
    local emulator="qemu-aarch64 -L /usr/aarch64-linux-gnu"
    # With GLib's slice allocator, the emulator can fork while that is locked, and the child then hangs.
    G_SLICE=always-malloc \
        LD_LIBRARY_PATH=$root/usr/lib/x86_64-linux-gnu:$root/usr/lib RUSTC=$root/usr/bin/rustc CC=aarch64-linux-gnu-gcc \
        CARGO_TARGET_DIR=$root/target CARGO_PROFILE_DEV_DEBUG=false RUSTFLAGS="--cfg emulated" \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=$emulator FIBRELOOM_TEST_RUNNER=$emulator \
        cargo test --target aarch64-unknown-linux-gnu --no-default-features --test runtime "$@"
}

glibc() {
    fetch_glibc "$1"
    local libraries=$tools/$1/usr/lib/x86_64-linux-gnu
    step "$("$libraries/ld-linux-x86-64.so.2" --version | sed -n 1p)"
    # The harness stays on this machine's glibc, and starts each test through the other loader.
    FIBRELOOM_TEST_RUNNER="$libraries/ld-linux-x86-64.so.2 --library-path $libraries" \
        cargo test --workspace --config tests/optimised.toml --test runtime -- --quiet --test-threads 3
}

aarch64() {
    step "aarch64"
    wait
    test_aarch64 -- --quiet --test-threads 3
}

platforms=${*:-trixie aarch64}
if [[ $platforms = *aarch64* ]]; then
    need_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user libz3-4 libedit2 libxml2
    fetch_aarch64_compiler
    # It only compiles, which fills the time that the other platforms' tests spend asleep.
    (renice -n 19 $BASHPID >/dev/null && test_aarch64 --quiet --no-run) &
fi
for platform in $platforms; do
    if [ "$platform" = aarch64 ]; then aarch64; else glibc "$platform"; fi
done
