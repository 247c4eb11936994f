//! Stops the build, with one message, on a target that the runtime cannot work on, and links the launcher.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if let Some(reason) = refusal() {
        println!("cargo::error={reason}");
    }
    link_launcher_as_library();
}

/// The compiler takes it for a program, and adds the start-up code. Only the linker is told otherwise.
fn link_launcher_as_library() {
    let exports = format!(
        "{}/src/bin/fibreloom-run/exports.map",
        env::var("CARGO_MANIFEST_DIR").unwrap_or_default()
    );
    for argument in [
        "-no-pie",
        "-shared",
        "-Bsymbolic",
        "--entry=_start",
        &format!("--version-script={exports}"),
    ] {
        println!("cargo::rustc-link-arg-bin=fibreloom-run=-Xlinker");
        println!("cargo::rustc-link-arg-bin=fibreloom-run={argument}");
    }
}

fn refusal() -> Option<String> {
    let cfg = |name: &str| env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    let supported = cfg("OS") == "linux"
        && cfg("ENV") == "gnu"
        && cfg("POINTER_WIDTH") == "64"
        && cfg("ENDIAN") == "little"
        && matches!(cfg("ARCH").as_str(), "x86_64" | "aarch64");
    if !supported {
        let target = env::var("TARGET").unwrap_or_default();
        return Some(format!(
            "fibreloom needs Linux with glibc on x86-64 or aarch64, and cannot be built for {target}"
        ));
    }
    cfg("FEATURE").split(',').any(|feature| feature == "crt-static").then(|| {
        "fibreloom needs a dynamically linked glibc: remove `-C target-feature=+crt-static`".into()
    })
}
