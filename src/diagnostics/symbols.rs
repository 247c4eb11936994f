//! Turns return addresses into the frames that a user wants to see.
//!
//! Those are the user's own, and below them the one call that they have made into the runtime,
//! `std` or libc. With only line tables, an inlined function has no path in its name, so a frame is
//! judged by its file if it has one.

use super::modules::{self, Module};
use crate::scheduler::Origin;
use std::collections::HashMap;
use std::rc::Rc;

const RUNTIME_CRATES: [&str; 4] = ["fibreloom", "corosensei", "scopeguard", "backtrace"];
const STD_CRATES: [&str; 4] = ["std", "core", "alloc", "__rustc"];
const SYSTEM_MODULES: [&str; 5] = ["libc.so", "ld-linux", "linux-vdso", "libgcc_s", "libpthread"];
/// Frames that only say how a task parks or starts, or how its backtrace was taken.
const PLUMBING: [&str; 7] = [
    "fibreloom::arch",
    "fibreloom::diagnostics",
    "fibreloom::fibre",
    "fibreloom::scheduler",
    "fibreloom::sys",
    "corosensei::",
    "_Unwind_",
];
const LONGEST_NAME: usize = 160;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Author {
    User,
    /// `std` or libc.
    System,
    Runtime,
}

#[derive(Clone)]
pub(super) struct Frame {
    /// The function's name, or else its module and offset.
    function: String,
    /// Its file and line, or else the module and offset of a function that has a name.
    place: Option<String>,
    is_named: bool,
    author: Author,
}

impl Frame {
    pub(super) fn text(&self) -> String {
        match &self.place {
            Some(place) => format!("{} at {place}", self.function),
            None => self.function.clone(),
        }
    }
}

/// A function's name, and its file and line.
type Symbol = (String, Option<(String, u32)>);

/// The functions at a return address, with those inlined there first.
#[cfg_attr(not(feature = "symbols"), allow(unused_variables, unused_mut))]
fn resolve(address: usize) -> Vec<Symbol> {
    let mut symbols = Vec::new();
    #[cfg(feature = "symbols")]
    backtrace::resolve(address as *mut std::ffi::c_void, |symbol| {
        let place = symbol.filename().map(|file| file.display().to_string()).zip(symbol.lineno());
        symbols.extend(symbol.name().map(|name| (format!("{name:#}"), place)));
    });
    symbols
}

/// Leaves out the arguments of generic types and functions, which can run to pages.
fn shorten(name: &str) -> String {
    let (mut short, mut depth, mut previous) = (String::new(), 0, ' ');
    for character in name.chars() {
        let follows_name = previous.is_alphanumeric() || "_}:".contains(previous);
        match character {
            '<' if depth > 0 || follows_name && !short.ends_with("operator") => depth += 1,
            '>' if depth > 0 && previous != '-' => depth -= 1,
            _ if depth == 0 => short.push(character),
            _ => {}
        }
        previous = character;
    }
    short.truncate(short.trim_end_matches(':').floor_char_boundary(LONGEST_NAME));
    short
}

pub(super) struct Symbols {
    modules: Vec<Module>,
    /// The folder of this crate's sources, as the debug information has it.
    own_folder: Option<String>,
    frames: HashMap<usize, Rc<[Frame]>>,
}

impl Symbols {
    pub(super) fn new() -> Self {
        let here = resolve((modules::all as *const ()).addr() + 1).pop();
        let own_folder = here
            .and_then(|(_, place)| Some(place?.0.rsplit_once("src/diagnostics/")?.0.to_owned()));
        Self { modules: modules::all(), own_folder, frames: HashMap::new() }
    }

    /// The user's frames among these, innermost first, after the call that they have made.
    pub(super) fn backtrace(&mut self, addresses: &[usize]) -> Vec<Frame> {
        let addresses = addresses.iter().filter(|&&address| address != 0);
        let all = Vec::from_iter(addresses.map(|&address| self.frames_at(address)));
        let all = Vec::from_iter(all.iter().flat_map(|frames| frames.iter()));
        let by = |author| all.iter().filter(move |frame| frame.author == author).copied();
        let Some(first) = all.iter().position(|frame| frame.author == Author::User) else {
            // The user's code may have been inlined into the runtime's, whose offsets then lead to it.
            let is_plumbing = |frame: &Frame| {
                PLUMBING.iter().any(|name| frame.function.trim_start_matches('<').starts_with(name))
            };
            return all
                .into_iter()
                .filter(|frame| frame.is_named && !is_plumbing(frame))
                .cloned()
                .collect();
        };
        // Below a user's code that was interrupted there is only a signal's trampoline.
        let call = all[..first].last().copied().filter(|frame| {
            frame.is_named && !["__restore_rt", "__kernel_rt_sigreturn"].contains(&&*frame.function)
        });
        let call = call.map(|call| Frame { place: None, ..call.clone() });
        call.into_iter().chain(by(Author::User).cloned()).collect()
    }

    /// The line that has spawned a task, or the start routine of a pthread.
    pub(super) fn origin(&mut self, origin: Origin) -> Option<String> {
        if let Some(location) = origin.location() {
            return Some(format!("{}:{}", location.file(), location.line()));
        }
        let routine = self.frames_at(origin.routine()? + 1).last()?.clone();
        Some(format!("pthread_create of {}", routine.text()))
    }

    fn frames_at(&mut self, address: usize) -> Rc<[Frame]> {
        if !self.frames.contains_key(&address) {
            self.frames.insert(address, self.describe(address).into());
        }
        self.frames[&address].clone()
    }

    fn describe(&self, address: usize) -> Vec<Frame> {
        let holds = |module: &&Module| module.segments.iter().any(|it| it.contains(&address));
        let module = self.modules.iter().find(holds);
        // The byte before a return address is in the call, and so has the call's line.
        let offset = module.map_or(format!("{address:#x}"), |module| {
            format!("{}+{:#x}", module.name, address.wrapping_sub(module.bias + 1))
        });
        let by_module = module.and_then(|module| {
            let is_system = SYSTEM_MODULES.iter().any(|name| module.name.starts_with(name));
            module.is_runtime.then_some(Author::Runtime).or(is_system.then_some(Author::System))
        });
        let frames =
            Vec::from_iter(
                resolve(address).into_iter().map(|(name, place)| Frame {
                    author: by_module
                        .unwrap_or_else(|| self.author(&name, place.as_ref().map(|it| &*it.0))),
                    function: shorten(&name),
                    place: Some(
                        place.map_or(offset.clone(), |(file, line)| format!("{file}:{line}")),
                    ),
                    is_named: true,
                }),
            );
        let author = by_module.unwrap_or(Author::User);
        let bare = Frame { function: offset, place: None, is_named: false, author };
        if frames.is_empty() { vec![bare] } else { frames }
    }

    fn author(&self, name: &str, file: Option<&str>) -> Author {
        let is_of = |crates: [&str; 4]| {
            // In `<T as Trait>::method`, a bare type parameter says nothing, but its trait does.
            let name = name.trim_start_matches(['<', '&']).trim_start_matches("mut ");
            let name =
                name.split_once(" as ").filter(|it| !it.0.contains("::")).map_or(name, |it| it.1);
            name.split_once("::").is_some_and(|(first, _)| crates.contains(&first))
        };
        let file = file.unwrap_or_default();
        let own_file = self.own_folder.as_ref().and_then(|folder| file.strip_prefix(folder));
        let is_own_file = own_file.is_some_and(|file| {
            file.starts_with("src/") && !file.starts_with("src/bin/") || file.starts_with("arch/")
        });
        let is_in = |folder: &str| file.contains(&format!("/{folder}"));
        if is_own_file || is_of(RUNTIME_CRATES) || is_in("corosensei-") || is_in("scopeguard-") {
            Author::Runtime
        } else if is_of(STD_CRATES)
            || name.starts_with("__rust_")
            || name == "_start"
            || STD_CRATES.iter().any(|name| is_in(&format!("library/{name}/src/")))
        {
            Author::System
        } else {
            Author::User
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_lose_only_their_generic_arguments() {
        for (long, short) in [
            ("lock<Vec<fn() -> u8>>", "lock"),
            ("<a::B<T> as c::D<U>>::run::<V>", "<a::B as c::D>::run"),
            ("{closure#0}<T>", "{closure#0}"),
            ("Key::operator<", "Key::operator<"),
        ] {
            assert_eq!(super::shorten(long), short);
        }
    }
}
