#!/usr/bin/env bash
# Tests other platforms, from Debian 12 on x86-64: tests/platforms.sh [PLATFORM...]
#
#   optimised                                this machine, since inlining changes the code around thread-locals
#   trixie, sid, experimental, bookworm...   the glibc of that Debian suite; one that cannot be fetched is skipped
#   2.34                                     the oldest glibc that has fibres, from conda-forge
#   old-kernel                               stacks, guards and I/O on Debian 12's own Linux 6.1, under qemu
#   aarch64                                  under qemu
#   optimised-build, aarch64-build           only compile those
#   musl                                     static
#   windows                                  under Wine
#   check                                    only compiles, for macOS, Windows and musl
#   sanitizers                               AddressSanitizer and ThreadSanitizer must each find a planted bug
#
# With none it runs them all. Each glibc runs optimised code. For all that have fibres, SUITE=core runs only the tests
# that depend most on glibc, on the CPU and on the optimiser.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/.."
. tests/packages.sh
tools=$PWD/target/platforms
mkdir -p "$tools"
harness=(--test-threads 3)
[ "${SUITE:-}" != core ] || harness+=(dispatcher::moving fibre::{stacks,thread_locals} scheduler::loader
    shims::signal shims::sync::{c_locks,std_waits} sys::fallbacks task::context::carrier_locals)

# Makes `apt` the options for a private list of packages.
private_apt() {
    mkdir -p "$1/lists/partial"
    apt=(-o "Dir::State::Lists=$1/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o APT::Sandbox::User="$(id -un)" "${@:2}")
}

# Unpacks the suite's libc6 and nothing else.
fetch_glibc() {
    local tree=$tools/$1 mirror apt
    [ -e "$tree/complete" ] && return
    if [[ $1 = 2.* ]]; then
        micromamba create --quiet --yes --prefix "$tree" --channel conda-forge --no-deps "sysroot_linux-64=$1" libgcc libstdcxx && touch "$tree/complete"
        return
    fi
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    private_apt "$tree" -o "Dir::Etc::SourceList=$tree/sources.list" -o Dir::Etc::SourceParts=/dev/null
    echo "deb [arch=amd64] $mirror $1 main" >"$tree/sources.list"
    (cd "$tree" && apt-get "${apt[@]}" update -qq && apt-get "${apt[@]}" download -qq "libc6/$1" &&
        dpkg-deb -x libc6_*.deb . && touch complete)
}

# Runs cargo with Debian's compiler, which has an aarch64 `std`.
debian_cargo() {
    local root=$tools/debian apt shared
    if [ ! -e "$root/complete" ]; then
        need_packages libz3-4 libedit2 libxml2
        private_apt "$root" -o APT::Architectures::=amd64 -o APT::Architectures::=arm64
        apt-get "${apt[@]}" update -qq
        shared=$(apt-cache "${apt[@]}" depends libstd-rust-web-dev:amd64 | awk '/Depends: libstd-rust/ { print $2 }')
        (cd "$root" && apt-get "${apt[@]}" download -qq rustc-web "$shared" libstd-rust-web-dev:{amd64,arm64} \
            $(apt-cache "${apt[@]}" depends "$shared" | awk '/Depends: libllvm/ { print $2 }'))
        for package in "$root"/*.deb; do dpkg-deb -x "$package" "$root"; done
        touch "$root/complete"
    fi
    LD_LIBRARY_PATH=$root/usr/lib/x86_64-linux-gnu:$root/usr/lib RUSTC=$root/usr/bin/rustc CARGO_TARGET_DIR=$root/target \
        CARGO_PROFILE_DEV_DEBUG=false cargo "$@"
}

# Runs conda-forge's cargo, which has a `std` for macOS and for Windows, and the source to build others.
conda_cargo() {
    local root=$tools/conda
    command -v micromamba >/dev/null || { echo "Please install micromamba." >&2; exit 1; }
    if [ ! -e "$root/complete" ]; then
        rm -rf "$root"
        micromamba create --quiet --yes --prefix "$root" --channel conda-forge --no-deps \
            {rust,rust-src,rust-std-{x86_64-unknown-linux-gnu,aarch64-apple-darwin,x86_64-pc-windows-msvc}}=1.96.0
        touch "$root/complete"
    fi
    RUSTC=$root/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR=$root/target CARGO_PROFILE_DEV_DEBUG=false "$root/bin/cargo" "$@"
}

optimised() {
    FIBRELOOM_TEST_BACKEND=fibres test_optimised --test runtime -- "${harness[@]}"
}

glibc() {
    fetch_glibc "$1" || { echo "glibc $1 could not be fetched, so it has not been tested" >&2; return 1; }
    local libraries
    libraries=$(dirname "$(find "$tools/$1" -name libc.so.6 -print -quit)")
    step "$("$libraries/ld-linux-x86-64.so.2" --version | sed -n 1p)"
    # The harness stays on this machine's glibc, and starts each test through the other loader.
    FIBRELOOM_TEST_RUNNER="$libraries/ld-linux-x86-64.so.2 --library-path $libraries:$tools/$1/lib" optimised
}

# Gives the tests' program. The emulator runs an optimised library in half the time, but optimising the tests too would
# cost more than it saves.
build_aarch64() {
    need_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user >&2
    RUSTFLAGS="--cfg emulated" CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        debian_cargo rustc --quiet --message-format json-render-diagnostics --config profile.dev.package.fibreloom.opt-level=1 \
        --target aarch64-unknown-linux-gnu --no-default-features --test runtime -- -C opt-level=0 | executable
}

aarch64() {
    # The default CPU has features that are slow to emulate.
    local emulator="qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu" tests
    tests=$(build_aarch64)
    # With GLib's slice allocator, the emulator can fork while that is locked, and the child then hangs.
    G_SLICE=always-malloc CC=aarch64-linux-gnu-gcc FIBRELOOM_TEST_BACKEND=fibres FIBRELOOM_TEST_RUNNER=$emulator \
        $emulator "$tests" --quiet "${harness[@]}"
}

# Boots the kernel with only the tests and their libraries in its file system, and with no network.
old-kernel() {
    need_packages qemu-system-x86 busybox-static cpio
    local tree=$tools/old-kernel tests library source
    local root=$tree/root filters="fibre::stacks sys::fallbacks shims::io shims::fd"
    tests=$(test_optimised --test runtime --no-run --message-format json-render-diagnostics | executable | grep /deps/runtime-)
    if [ ! -e "$tree/complete" ]; then
        mkdir -p "$tree"
        (cd "$tree" && apt-get -o APT::Sandbox::User="$(id -un)" download -qq "$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends/ { print $2; exit }')" &&
            dpkg-deb -x linux-image*.deb . && touch complete)
    fi
    rm -rf "$root"
    mkdir -p "$root"/{bin,proc,sys,dev,tmp,fixtures} "$root$PWD/target/tmp"
    cp "$(command -v busybox)" "$root/bin"
    cp Cargo.toml "$root$PWD"
    cp --parents -r tests/fixtures "$root$PWD"
    strip --strip-debug -o "$root/tests" "$tests"
    for library in $(ldd "$tests" | grep -o '/lib[^ ]*'); do install -D "$library" "$root$library"; done
    # That machine has no compiler, so its `cc` only copies what has been compiled here.
    for source in library.c mocks.c; do
        cc -shared -fPIC -O1 -fno-stack-clash-protection -o "$root/fixtures/$source" "tests/fixtures/$source"
    done
    printf '#!/bin/sh\ncp "/fixtures/${7##*/}" "$6"\n' >"$root/bin/cc"
    cat >"$root/init" <<INIT
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev; mkdir /dev/pts /dev/shm; mount -t devpts pts /dev/pts
# The tests expect loopback to deliver at once, and this kernel may leave that to these threads.
for id in \$(pidof ksoftirqd/0 ksoftirqd/1); do chrt -f -p 99 \$id; done
ip link set lo up; ulimit -n 20000; cd "$PWD"; echo; uname -sr
FIBRELOOM_TEST_BACKEND=fibres FIBRELOOM_TEST_EMULATED=1 FIBRELOOM_TEST_SECONDS=200 /tests --test-threads 2 --color never ${FILTERS:-$filters}
echo "status \$?"; poweroff -f
INIT
    chmod +x "$root/init" "$root/bin/cc"
    (cd "$root" && find . | cpio -o -H newc --quiet) >"$tree/initrd"
    timeout 1500 qemu-system-x86_64 -m 5G -smp 2 -cpu max,la57=off -nic none -nographic -no-reboot -kernel "$tree"/boot/vmlinuz* -initrd "$tree/initrd" \
        -append 'console=ttyS0 quiet panic=-1' </dev/null | tee "$tree/output" | sed -un '/^Linux/,/^status/p'
    grep -q '^status 0' "$tree/output"
}

musl() {
    need_packages musl-tools libunwind-14-dev
    # Debian's unwinder is built for glibc, and wants one function that musl lacks.
    mkdir -p "$tools/musl"
    cp /usr/lib/llvm-14/lib/libunwind.a "$tools/musl"
    musl-gcc -c tests/fixtures/musl.c -o "$tools/musl/fortify.o"
    ar r "$tools/musl/libunwind.a" "$tools/musl/fortify.o"
    CARGO_TARGET_X86_64_UNKNOWN_LINUX_MUSL_LINKER=musl-gcc \
        RUSTFLAGS="-C target-feature=+crt-static -C link-self-contained=no -C relocation-model=static -L $tools/musl -L /usr/lib/x86_64-linux-musl" \
        conda_cargo test --quiet -Zbuild-std --target x86_64-unknown-linux-musl --test runtime -- --test-threads 3
}

windows() {
    need_packages gcc-mingw-w64-x86-64-win32 wine wine64
    # Wine 8 lacks the library that `std` takes its random numbers from.
    mkdir -p "$tools/windows"
    x86_64-w64-mingw32-gcc -shared tests/fixtures/windows.c -ladvapi32 -o "$tools/windows/bcryptprimitives.dll"
    # A backtrace takes it seconds.
    RUST_BACKTRACE=0 WINEPREFIX=$tools/windows/prefix WINEPATH=$tools/windows WINEDEBUG=-all RUSTFLAGS="--cfg emulated -C link-self-contained=no" \
        CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine \
        conda_cargo test --quiet -Zbuild-std --target x86_64-pc-windows-gnu --test runtime -- --test-threads 3
}

check() {
    RUSTFLAGS="-D warnings" conda_cargo check --quiet --lib --bins --target aarch64-apple-darwin --target x86_64-pc-windows-msvc
    RUSTFLAGS="-D warnings" conda_cargo check --quiet --lib --no-default-features -Zbuild-std=std --target x86_64-unknown-linux-musl
}

# ThreadSanitizer must also see into `std`.
sanitizers() {
    local target=x86_64-unknown-linux-gnu
    local build=(build --quiet --target $target --no-default-features --example planted) program=$tools/conda/target/$target/debug/examples/planted
    RUSTFLAGS=-Zsanitizer=address conda_cargo "${build[@]}"
    finds heap-use-after-free use-after-free "$program"
    RUSTFLAGS=-Zsanitizer=thread conda_cargo "${build[@]}" -Zbuild-std
    finds "data race" race "$program"
}

for platform in ${*:-optimised 2.34 trixie sid experimental check old-kernel aarch64 musl windows sanitizers}; do
    case $platform in
        optimised-build) step "$platform"; test_optimised --test runtime --no-run ;;
        aarch64-build) step "$platform"; build_aarch64 ;;
        optimised | old-kernel | aarch64 | musl | windows | check | sanitizers) step "$platform"; $platform ;;
        *) glibc "$platform" ;;
    esac
done
step "all passed"
