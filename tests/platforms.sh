#!/usr/bin/env bash
# Runs the suite on glibc 2.41, and on aarch64 under emulation. It needs Debian 12 on x86-64, and root.
set -euo pipefail
cd "$(dirname "$0")/.."
. tests/packages.sh
tools=$PWD/target/platforms
mkdir -p "$tools"

tree=$tools/trixie
root=$tools/aarch64

fetch_newer_glibc() {
    [ -e "$tree/complete" ] && return
    local mirror
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    # The first stage unpacks all that the loader needs.
    as_root rm -rf "$tree"
    as_root debootstrap --foreign --variant=minbase trixie "$tree" ${mirror:+"$mirror"} >/dev/null
    as_root touch "$tree/complete"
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

install() {
    need_packages debootstrap gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user libz3-4 libedit2 libxml2
}

prepare() {
    fetch_newer_glibc
    fetch_aarch64_compiler
    test_aarch64 --quiet --no-run
}

newer_glibc() {
    local libraries=$tree/usr/lib/x86_64-linux-gnu
    step "$("$libraries/ld-linux-x86-64.so.2" --version | sed -n 1p)"
    # The harness stays on this machine's glibc, and starts each test through the other loader.
    FIBRELOOM_TEST_RUNNER="$libraries/ld-linux-x86-64.so.2 --library-path $libraries" \
        cargo test --workspace --test runtime -- --quiet --test-threads 3
}

aarch64() {
    step "aarch64"
    test_aarch64 -- --quiet
}

for stage in ${@:-install prepare newer_glibc aarch64}; do "$stage"; done
