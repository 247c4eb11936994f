//! Decides whether the target can have fibres, links the launcher, and prepares the manual.

use std::ffi::CStr;
use std::path::{Path, PathBuf};
use std::process::Command;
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
        if entry.path().extension().is_none_or(|extension| extension != "md") {
            continue;
        }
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
    let version_script = format!("--version-script={exports}");
    let mut arguments =
        vec!["-shared", "-Bsymbolic", "--entry=_start", "--wrap=__tls_get_addr", &version_script];
    let mut loader = None;
    if env::var_os("CARGO_FEATURE_CLI").is_some() {
        // lld refuses `-shared` after `-pie` unless this option undoes that. GNU ld before 2.37
        // does not need the option, and refuses it.
        let plain = link_empty_program(&[]);
        if plain.is_none() || link_empty_program(&["-Clink-arg=-Wl,-no-pie,-pie"]).is_some() {
            arguments.insert(0, "-no-pie");
        }
        loader = plain.as_deref().and_then(loader_of);
    }
    let usual_loader = match cfg("TARGET_ARCH").as_str() {
        "x86_64" => "/lib64/ld-linux-x86-64.so.2",
        _ => "/lib/ld-linux-aarch64.so.1",
    };
    println!("cargo::rustc-env=FIBRELOOM_LOADER={}", loader.as_deref().unwrap_or(usual_loader));
    for argument in arguments {
        println!("cargo::rustc-link-arg-bin=fibreloom-run=-Xlinker");
        println!("cargo::rustc-link-arg-bin=fibreloom-run={argument}");
    }
}

/// Builds a program that does nothing as Cargo would, with these flags too, and returns its bytes.
fn link_empty_program(flags: &[&str]) -> Option<Vec<u8>> {
    let folder = PathBuf::from(env::var_os("OUT_DIR")?);
    let (source, program) = (folder.join("empty.rs"), folder.join("empty"));
    fs::write(&source, "fn main() {}").ok()?;
    let users_flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let output = Command::new(env::var_os("RUSTC")?)
        .args(["--target", &env::var("TARGET").ok()?, "-Cstrip=symbols"])
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(users_flags.split('\x1f').filter(|flag| !flag.is_empty()))
        .args(flags)
        .arg(source)
        .arg("-o")
        .arg(&program)
        .output();
    output.ok().filter(|output| output.status.success())?;
    fs::read(program).ok()
}

/// The dynamic loader that a 64-bit program names. It is not at the usual path on NixOS or Guix.
fn loader_of(program: &[u8]) -> Option<String> {
    const PT_INTERP: usize = 3;
    let number = |at: usize, length: usize| {
        Some(
            program
                .get(at..at + length)?
                .iter()
                .rfold(0, |sum, &byte| sum << 8 | usize::from(byte)),
        )
    };
    let (headers, size, count) = (number(32, 8)?, number(54, 2)?, number(56, 2)?);
    let header = (0..count)
        .map(|index| headers + index * size)
        .find(|&header| number(header, 4) == Some(PT_INTERP))?;
    let path = CStr::from_bytes_until_nul(program.get(number(header + 8, 8)?..)?).ok()?;
    Some(path.to_str().ok()?.to_owned())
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
