//! Decides whether the target can have fibres, links the launcher, and prepares the manual.

use std::path::Path;
use std::{env, fs, io};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if can_have_fibres() {
        println!("cargo::rustc-cfg=fibres");
        link_launcher_as_library();
    }
    if cfg("SANITIZE").split(',').any(|sanitizer| sanitizer == "address") {
        println!("cargo::rustc-cfg=address_sanitizer");
    }
    prepare_manual().expect("the manual is part of the package");
}

/// Copies the pages for rustdoc, where each is a folder with an index.
fn prepare_manual() -> io::Result<()> {
    println!("cargo::rerun-if-changed=docs");
    for entry in fs::read_dir("docs")? {
        let (entry, mut page) = (entry?, String::new());
        for (index, part) in fs::read_to_string(entry.path())?.split("](").enumerate() {
            page += &match part
                .split_once(".md")
                .filter(|(name, _)| name.bytes().all(|it| it.is_ascii_lowercase()))
            {
                _ if index == 0 => part.to_owned(),
                Some((name, rest)) => format!("](../{name}/index.html{rest}"),
                None => format!("]({part}"),
            };
        }
        fs::write(
            Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join(entry.file_name()),
            page,
        )?;
    }
    Ok(())
}

/// The compiler takes it for a program, and adds the start-up code. Only the linker is told
/// otherwise.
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
        "--wrap=__tls_get_addr",
        &format!("--version-script={exports}"),
    ] {
        println!("cargo::rustc-link-arg-bin=fibreloom-run=-Xlinker");
        println!("cargo::rustc-link-arg-bin=fibreloom-run={argument}");
    }
}

fn cfg(name: &str) -> String {
    env::var(format!("CARGO_CFG_{name}")).unwrap_or_default()
}

/// The shims need a dynamic linker, and would hide libc's calls from a sanitizer's own.
fn can_have_fibres() -> bool {
    cfg("TARGET_OS") == "linux"
        && cfg("TARGET_ENV") == "gnu"
        && cfg("TARGET_POINTER_WIDTH") == "64"
        && cfg("TARGET_ENDIAN") == "little"
        && matches!(cfg("TARGET_ARCH").as_str(), "x86_64" | "aarch64")
        && !cfg("TARGET_FEATURE").split(',').any(|feature| feature == "crt-static")
        && cfg("SANITIZE").is_empty()
}
