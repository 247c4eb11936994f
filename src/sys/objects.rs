//! The program and its libraries, which the dynamic loader calls *objects*.

use super::{Lock, gate, loader};
use crate::arch;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

/// A loaded object. It stays loaded while [`for_each`] shows it.
pub(super) struct Object<'a> {
    base: usize,
    headers: &'a [libc::Elf64_Phdr],
}

/// Whether the address is in the code or the static data of a loaded object.
pub(crate) fn contains(address: usize) -> bool {
    let mut is_found = false;
    for_each(|object| is_found |= object.segments(libc::PT_LOAD).any(|it| it.contains(&address)));
    is_found
}

/// Shows `f` each object, the program first.
pub(super) fn for_each(mut f: impl FnMut(&Object<'_>)) {
    type Visitor<'a> = &'a mut dyn FnMut(&Object<'_>);
    unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, f: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes our own pointer on.
        unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (*f.cast::<Visitor<'_>>())(&Object { base: (*info).dlpi_addr as usize, headers });
        }
        0
    }
    let (_closed, mut f): (_, Visitor<'_>) = (gate::close(), &mut f);
    // SAFETY: the callback gets the type that it expects.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut f).cast()) };
}

/// An entry of an object's dynamic section.
#[repr(C)]
struct DynamicEntry {
    tag: usize,
    value: usize,
}

/// The versions that an object needs of one library.
#[repr(C)]
struct NeededLibrary {
    format: u16,
    count: u16,
    file: u32,
    first_version: u32,
    next: u32,
}

#[repr(C)]
struct NeededVersion {
    hash: u32,
    flags: u16,
    index: u16,
    name: u32,
    next: u32,
}

const DT_PLTRELSZ: usize = 2;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_JMPREL: usize = 23;
const DT_VERSYM: usize = 0x6fff_fff0;
const DT_VERNEED: usize = 0x6fff_fffe;

impl Object<'_> {
    /// The addresses of its segments of this kind, such as `PT_LOAD`.
    pub(super) fn segments(&self, kind: u32) -> impl Iterator<Item = Range<usize>> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(|header| {
            let start = self.base.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        })
    }

    pub(super) fn contains(&self, address: usize) -> bool {
        self.segments(libc::PT_LOAD).any(|segment| segment.contains(&address))
    }

    fn wants_executable_stack(&self) -> bool {
        let is_executable = |header: &libc::Elf64_Phdr| header.p_flags & libc::PF_X != 0;
        self.headers.iter().filter(|header| header.p_type == libc::PT_GNU_STACK).any(is_executable)
    }

    /// Whether it has the note in which Go's linker records the build.
    fn has_go_note(&self) -> bool {
        const TYPE_AND_NAME: &[u8] = b"\x04\0\0\0Go\0\0";
        self.segments(libc::PT_NOTE).filter(|notes| self.contains(notes.start)).any(|notes| {
            // SAFETY: the notes lie in a loaded segment.
            let bytes =
                unsafe { std::slice::from_raw_parts(notes.start as *const u8, notes.len()) };
            bytes.windows(TYPE_AND_NAME.len()).any(|window| window == TYPE_AND_NAME)
        })
    }

    fn dynamic_value(&self, tag: usize) -> Option<usize> {
        let section = self.segments(libc::PT_DYNAMIC).next()?;
        let count = section.len() / size_of::<DynamicEntry>();
        // SAFETY: the loader has read these entries too.
        let entries =
            unsafe { std::slice::from_raw_parts(section.start as *const DynamicEntry, count) };
        let mut entries = entries.iter().take_while(|entry| entry.tag != 0);
        entries.find(|entry| entry.tag == tag).map(|entry| entry.value)
    }

    /// The table that the dynamic section names. The loader has added the base to some addresses.
    fn table<T>(&self, tag: usize) -> Option<*const T> {
        let address = self.dynamic_value(tag)?;
        Some(if self.contains(address) { address } else { self.base + address } as *const T)
    }

    /// The version of a function that the object asks for, if it uses that function.
    fn version_needed(&self, function: &CStr) -> Option<&CStr> {
        let (strings, symbols) =
            (self.table::<c_char>(DT_STRTAB)?, self.table::<libc::Elf64_Sym>(DT_SYMTAB)?);
        let relocations = |table: usize, size: usize| {
            let count = self.dynamic_value(size)? / size_of::<[u64; 3]>();
            // SAFETY: the loader has applied these relocations.
            Some(unsafe { std::slice::from_raw_parts(self.table::<[u64; 3]>(table)?, count) })
        };
        let relocations = [relocations(DT_JMPREL, DT_PLTRELSZ), relocations(DT_RELA, DT_RELASZ)];
        let mut used =
            relocations.into_iter().flatten().flatten().map(|[_, info, _]| (info >> 32) as usize);
        // SAFETY: the loader has followed the same indices and links, in tables that stay mapped.
        unsafe {
            let string = |offset: u32| CStr::from_ptr(strings.add(offset as usize));
            let symbol = used
                .find(|&index| index != 0 && string((*symbols.add(index)).st_name) == function)?;
            let wanted = self.table::<u16>(DT_VERSYM)?.add(symbol).read();
            let mut library = self.table::<NeededLibrary>(DT_VERNEED)?;
            loop {
                let mut version =
                    library.byte_add((*library).first_version as usize).cast::<NeededVersion>();
                for _ in 0..(*library).count {
                    if (*version).index == wanted {
                        return Some(string((*version).name));
                    }
                    version = version.byte_add((*version).next as usize);
                }
                if (*library).next == 0 {
                    return None;
                }
                library = library.byte_add((*library).next as usize);
            }
        }
    }
}

/// What the loaded objects need of their threads.
#[derive(Clone, Copy, Default)]
pub(crate) struct Survey {
    /// Go's runtime makes its own system calls, and signals its threads by their kernel ids.
    pub(crate) has_go_runtime: bool,
    pub(crate) wants_executable_stacks: bool,
}

static HAS_OLD_PTHREAD_KILL: AtomicBool = AtomicBool::new(false);
/// The latest survey, and what [`loads`] was before it.
static LATEST: Lock<Option<(Survey, u64)>> = Lock::new(None);

/// How many objects have ever been loaded.
fn loads() -> u64 {
    unsafe extern "C" fn read_first(
        info: *mut libc::dl_phdr_info,
        _: usize,
        loads: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes our own pointer on.
        unsafe { loads.cast::<u64>().write((*info).dlpi_adds) };
        1
    }
    let (_closed, mut loads) = (gate::close(), 0u64);
    // SAFETY: the callback gets the type that it expects.
    unsafe { libc::dl_iterate_phdr(Some(read_first), (&raw mut loads).cast()) };
    loads
}

/// Looks at every object, unless nothing has been loaded since the last call.
pub(crate) fn survey() -> Survey {
    let latest = *LATEST.lock();
    // Another thread may hold the loader's locks for as long as it likes.
    if let Some((survey, seen)) = latest
        && (loader::is_locked_by_another() || seen == loads())
    {
        return survey;
    }
    let loads = loads();
    let mut survey = Survey::default();
    for_each(|object| {
        survey.has_go_runtime |= object.has_go_note();
        survey.wants_executable_stacks |= object.wants_executable_stack();
        if object.version_needed(c"pthread_kill") == Some(arch::FIRST_GLIBC_VERSION) {
            HAS_OLD_PTHREAD_KILL.store(true, Ordering::Relaxed);
        }
    });
    *LATEST.lock() = Some((survey, loads));
    survey
}

/// Whether any object has been seen to use the `pthread_kill` of before glibc 2.34, which fails for
/// a thread that has ended. A signal's handler may ask.
pub(crate) fn has_old_pthread_kill() -> bool {
    HAS_OLD_PTHREAD_KILL.load(Ordering::Relaxed)
}
