//! What we discover about glibc's threads.
//!
//! The symbols are private to glibc or meant for debuggers, so they are looked up and never linked.
//! Offsets are relative to the thread pointer.

use super::lock::RawLock;
use super::moment::Moment;
use super::{Lock, futex, loader, real, syscall};
use crate::arch;
use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

const OLDEST: (u32, u32) = (2, 34);

/// How many `pthread_key` values one block of them holds, and how many blocks a thread can have.
pub(crate) const KEYS_PER_BLOCK: usize = 32;

/// glibc's `list_t`.
#[repr(C)]
pub(crate) struct Links {
    pub(crate) next: *mut Links,
    pub(crate) previous: *mut Links,
}

/// A `pthread_key`, in the process-wide table.
#[repr(C)]
pub(crate) struct Key {
    pub(crate) sequence: usize,
    pub(crate) destructor: Option<unsafe extern "C" fn(*mut c_void)>,
}

/// One thread's value for a key. It is stale unless its sequence number is the key's.
#[repr(C)]
pub(crate) struct KeyValue {
    pub(crate) sequence: usize,
    pub(crate) value: *mut c_void,
}

pub(crate) struct Glibc {
    pub(crate) descriptor: Range<isize>,
    pub(crate) static_tls: Range<isize>,
    /// The loader's count of the bytes of `static_tls` that modules have, if it could be found.
    static_tls_used: Option<&'static AtomicUsize>,
    pub(crate) alignment: usize,
    pub(crate) tid: isize,
    pub(crate) list_node: isize,
    /// The word of flags for cancellation and for `setuid`.
    pub(crate) cancel_handling: isize,
    /// The table of pointers to blocks of key values. The first block lies just before it.
    pub(crate) key_blocks: isize,
    /// The head of the list of robust mutexes, unless a sandbox hides it.
    pub(crate) robust_head: Option<isize>,
    pub(crate) rseq_cpu_id: Option<isize>,
    /// The thread-local that points to the resolver's state.
    pub(crate) resolver_pointer: Option<isize>,
    thread_count: Option<&'static AtomicU32>,
    pub(crate) keys: *const Key,
    /// The threads whose memory glibc does not own, and the lock on that list.
    pub(crate) user_threads: *mut Links,
    pub(crate) thread_list_lock: &'static Lock<()>,
    pub(crate) allocate_tls: unsafe extern "C" fn(*mut u8) -> *mut u8,
    pub(crate) deallocate_tls: unsafe extern "C" fn(*mut u8, bool),
    pub(crate) call_tls_destructors: unsafe extern "C" fn(),
    pub(crate) init_ctype: unsafe extern "C" fn(),
    /// glibc's own allocator, even if the program has replaced it.
    pub(crate) malloc: unsafe extern "C" fn(usize) -> *mut c_void,
    pub(crate) free: unsafe extern "C" fn(*mut c_void),
}

// SAFETY: the pointers are to glibc's globals, and whoever follows them obeys glibc's locking.
unsafe impl Send for Glibc {}
// SAFETY: as above.
unsafe impl Sync for Glibc {}

static GLIBC: OnceLock<Glibc> = OnceLock::new();

/// The findings. [`discover`] must have succeeded.
#[inline]
pub(crate) fn get() -> &'static Glibc {
    GLIBC.get().expect("the runtime has started")
}

pub(crate) fn try_get() -> Option<&'static Glibc> {
    GLIBC.get()
}

/// Examines the glibc in use, or says why it will not do.
pub(crate) fn discover() -> Result<(), String> {
    // SAFETY: the function returns a static string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    check_version(&version)?;
    let glibc = examine().map_err(|what| format!("glibc {version} is not supported: {what}"))?;
    GLIBC.get_or_init(|| glibc);
    Ok(())
}

fn check_version(version: &str) -> Result<(), String> {
    let mut numbers = version.split('.').map(|part| part.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST {
        return Ok(());
    }
    Err(format!("glibc {}.{} or later is needed, and this is {version}", OLDEST.0, OLDEST.1))
}

struct Library(*mut c_void);

impl Library {
    /// # Safety
    /// `T` must be a pointer of the symbol's type.
    unsafe fn symbol<T>(&self, name: &CStr) -> Result<T, String> {
        // SAFETY: the handle is open, and `T` is a pointer of the symbol's type.
        unsafe {
            let address = libc::dlsym(self.0, name.as_ptr());
            if address.is_null() {
                libc::dlerror();
                return Err(format!("it has no symbol {name:?}"));
            }
            Ok(std::mem::transmute_copy(&address))
        }
    }

    /// The offset in a description that glibc keeps for debuggers: width, count, offset.
    fn field_offset(&self, name: &CStr) -> Result<isize, String> {
        // SAFETY: every such description is three 32-bit words.
        Ok(unsafe { self.symbol::<&[u32; 3]>(name) }?[2] as isize)
    }
}

fn examine() -> Result<Glibc, String> {
    // SAFETY: the library is already loaded. Each symbol is given the type that it has had since
    // 2.34, and `check_against_this_thread` confirms the offsets before anything is written.
    unsafe {
        let libc = Library(libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD));
        if libc.0.is_null() {
            return Err("it is not dynamically linked".into());
        }
        let (mut static_size, mut alignment) = (0, 0);
        libc.symbol::<unsafe extern "C" fn(&mut usize, &mut usize)>(c"_dl_get_tls_static_info")?(
            &mut static_size,
            &mut alignment,
        );
        let descriptor_size = *libc.symbol::<&u32>(c"_thread_db_sizeof_pthread")? as usize;
        let (descriptor, static_tls) = arch::tls_areas(static_size, descriptor_size);
        let field = |name| Ok::<_, String>(descriptor.start + libc.field_offset(name)?);
        let (user_threads, thread_list_lock) = find_thread_list(&libc)?;
        let glibc = Glibc {
            tid: field(c"_thread_db_pthread_tid")?,
            list_node: field(c"_thread_db_pthread_list")?,
            cancel_handling: field(c"_thread_db_pthread_cancelhandling")?,
            key_blocks: field(c"_thread_db_pthread_specific")?,
            robust_head: find_robust_head(&descriptor),
            rseq_cpu_id: libc.symbol::<&isize>(c"__rseq_offset").ok().map(|area| area + 4),
            static_tls_used: find_static_tls_used(&libc, &static_tls),
            descriptor,
            static_tls,
            alignment,
            resolver_pointer: libc
                .symbol::<*mut u8>(c"__resp")
                .ok()
                .map(|own| own.addr().wrapping_sub(arch::thread_pointer().addr()) as isize),
            thread_count: libc.symbol(c"__nptl_nthreads").ok(),
            keys: libc.symbol(c"__pthread_keys")?,
            user_threads,
            thread_list_lock,
            allocate_tls: libc.symbol(c"_dl_allocate_tls")?,
            deallocate_tls: libc.symbol(c"_dl_deallocate_tls")?,
            call_tls_destructors: libc.symbol(c"__call_tls_dtors")?,
            init_ctype: libc.symbol(c"__ctype_init")?,
            malloc: libc.symbol(c"__libc_malloc")?,
            free: libc.symbol(c"__libc_free")?,
        };
        glibc.check_against_this_thread()?;
        if let Ok(flag) = libc.symbol(c"__libc_single_threaded") {
            end_single_threading(flag);
        }
        real::locate_libc(glibc.init_ctype as usize);
        let words = libc.field_offset(c"_thread_db_rtld_global__dl_stack_used")? as usize
            / size_of::<u32>();
        loader::find_locks(
            std::slice::from_raw_parts(libc.symbol(c"_rtld_global")?, words),
            glibc.tid,
        );
        Ok(glibc)
    }
}

fn find_thread_list(libc: &Library) -> Result<(*mut Links, &'static Lock<()>), String> {
    /// The end of the loader's global state.
    #[repr(C)]
    struct ThreadLists {
        used: Links,
        user: Links,
        cache: Links,
        cache_size: usize,
        in_flight: usize,
        lock: RawLock,
    }
    const { assert!(size_of::<Lock<()>>() == size_of::<RawLock>()) };
    let used = libc.field_offset(c"_thread_db_rtld_global__dl_stack_used")?;
    let user = libc.field_offset(c"_thread_db_rtld_global__dl_stack_user")?;
    // SAFETY: the offsets are glibc's own. A zeroed description has room for what `dladdr1` writes,
    // and the lock is used only if it ends the structure, or else is seen to act as one.
    unsafe {
        const RTLD_DL_SYMENT: libc::c_int = 1;
        let global = libc.symbol::<*mut u8>(c"_rtld_global")?;
        let mut entry = ptr::null_mut();
        let found =
            libc::dladdr1(global.cast(), &mut std::mem::zeroed(), &mut entry, RTLD_DL_SYMENT);
        let size = entry.cast::<libc::Elf64_Sym>().as_ref().map(|entry| entry.st_size as usize);
        let size = size.and_then(|size| size.checked_sub(used as usize + size_of::<ThreadLists>()));
        let lists = global.offset(used).cast::<ThreadLists>();
        let lock = &raw const (*lists).lock;
        let is_sound = found != 0
            && user - used == size_of::<Links>() as isize
            && size.is_some_and(|fields_after| {
                fields_after == 0 || stops_thread_creation(&*lock.cast())
            });
        if !is_sound {
            return Err("its lists of threads have an unknown layout".into());
        }
        Ok((&raw mut (*lists).user, &*lock.cast()))
    }
}

/// Whether making a thread waits for this word, as it does for the lock on the lists.
fn stops_thread_creation(word: &'static AtomicU32) -> bool {
    const CONTENDED: u32 = 2;
    static MAY_CREATE: AtomicU32 = AtomicU32::new(0);
    let creator = start_thread(None, || {
        while MAY_CREATE.load(Ordering::Acquire) == 0 {
            futex::sleep(Duration::from_micros(20));
        }
        run_brief_thread();
    });
    let Some(join) = creator else { return false };
    let limit = Moment::after(Duration::from_secs(2));
    let until = |is_done: &dyn Fn() -> bool| loop {
        match is_done() {
            false if !limit.has_passed() => futex::sleep(Duration::from_micros(20)),
            is_done => return is_done,
        }
    };
    let is_held =
        until(&|| word.compare_exchange(0, 1, Ordering::Acquire, Ordering::Relaxed).is_ok());
    MAY_CREATE.store(1, Ordering::Release);
    let is_awaited = is_held && until(&|| word.load(Ordering::Relaxed) == CONTENDED);
    if is_held {
        word.store(0, Ordering::Release);
        futex::wake_one(word);
    }
    join();
    is_awaited
}

/// Until a process has asked for a second thread, a new glibc's `malloc` does without a thread's
/// own arena. A request that must be refused ends that too, for far less than a thread costs.
/// Before 2.36 it ends only the flag, but there the first `malloc` takes an arena regardless.
fn end_single_threading(flag: &AtomicU8) {
    const LARGER_THAN_ANY_ADDRESS_SPACE: usize = 1 << 62;
    let is_single = || flag.load(Ordering::Relaxed) != 0;
    if is_single() {
        let _ = start_thread(Some(LARGER_THAN_ANY_ADDRESS_SPACE), || {}).map(|join| join());
    }
    if is_single() {
        run_brief_thread();
    }
}

/// Starts a thread that does nothing, and joins it. False if the OS refuses.
pub(crate) fn run_brief_thread() -> bool {
    start_thread(None, || {}).map(|join| join()).is_some()
}

/// Gives what joins the thread. One of `std`'s would need the loader's lock, which the caller may
/// hold.
fn start_thread(stack_size: Option<usize>, body: fn()) -> Option<impl FnOnce()> {
    extern "C" fn start(body: *mut c_void) -> *mut c_void {
        let _closed = crate::sys::gate::close();
        // SAFETY: it is the function from below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(body)() };
        ptr::null_mut()
    }
    let (_closed, mut thread) = (crate::sys::gate::close(), 0);
    // SAFETY: the attributes are ours. The thread is joined at most once, if it has started.
    unsafe {
        let mut attributes = std::mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        stack_size.map(|size| libc::pthread_attr_setstacksize(&mut attributes, size));
        let has_started =
            libc::pthread_create(&mut thread, &attributes, start, body as *mut c_void) == 0;
        libc::pthread_attr_destroy(&mut attributes);
        has_started.then_some(move || _ = libc::pthread_join(thread, ptr::null_mut()))
    }
}

/// Finds the count two words after a field that debuggers are told of, and uses it only if it
/// says where the loaded modules' TLS ends. From 2.41 it also covers a small area of glibc's own.
fn find_static_tls_used(libc: &Library, area: &Range<isize>) -> Option<&'static AtomicUsize> {
    type Search<'a> = (&'a Range<isize>, usize);
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader passes a valid description, and our own pointer.
        let (info, (area, reach), headers) = unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (&*info, &mut *search.cast::<Search<'_>>(), headers)
        };
        let start = info.dlpi_tls_data.addr().wrapping_sub(arch::thread_pointer().addr()) as isize;
        if let Some(segment) = headers.iter().find(|header| header.p_type == libc::PT_TLS)
            && area.contains(&start)
        {
            let end = start + segment.p_memsz as isize;
            *reach = (*reach).max(start.unsigned_abs()).max(end.unsigned_abs());
        }
        0
    }
    let list = libc.field_offset(c"_thread_db_rtld_global__dl_tls_dtv_slotinfo_list").ok()?;
    let mut search: Search<'_> = (area, 0);
    // SAFETY: the callback gets the type that it expects. The word lies inside the loader's state,
    // since the lists of threads come later.
    let used = unsafe {
        libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast());
        let global = libc.symbol::<*mut u8>(c"_rtld_global").ok()?;
        AtomicUsize::from_ptr(global.offset(list).cast::<usize>().add(2))
    };
    (search.1..=search.1 + 256).contains(&used.load(Ordering::Relaxed)).then_some(used)
}

fn find_robust_head(descriptor: &Range<isize>) -> Option<isize> {
    let (mut head, mut length) = (0usize, 0usize);
    // SAFETY: both words are valid for the writes.
    unsafe { syscall!(SYS_get_robust_list, 0, &raw mut head, &raw mut length) }.ok()?;
    Some(head.wrapping_sub(arch::thread_pointer().addr()) as isize)
        .filter(|offset| descriptor.contains(offset))
}

impl Glibc {
    /// The part of the static TLS that modules have now. The rest is kept for a later `dlopen`,
    /// which initialises what it takes.
    pub(crate) fn static_tls_in_use(&self) -> Range<isize> {
        let used = self.static_tls_used.map(|used| used.load(Ordering::Relaxed) as isize);
        let (area, used) = (&self.static_tls, used.unwrap_or(isize::MAX));
        area.start.max(-used)..area.end.min(used)
    }

    pub(crate) fn knows_static_tls_in_use(&self) -> bool {
        self.static_tls_used.is_some()
    }

    /// The OS threads that have not ended.
    pub(crate) fn thread_count(&self) -> usize {
        self.thread_count.map_or(usize::MAX, |count| count.load(Ordering::SeqCst) as usize)
    }

    /// The offset of the first block of key values.
    pub(crate) fn first_key_block(&self) -> isize {
        self.key_blocks - (KEYS_PER_BLOCK * size_of::<KeyValue>()) as isize
    }

    /// Whether the caller has ever set a key's value.
    pub(crate) fn has_key_values(&self) -> bool {
        // glibc's `specific_used` flag comes right after the table of key blocks.
        let flag = self.key_blocks + size_of::<[*mut KeyValue; KEYS_PER_BLOCK]>() as isize;
        // SAFETY: the offset lies inside the descriptor in effect.
        unsafe { arch::thread_pointer().offset(flag).read() == 1 }
    }

    /// The id that locks record for the caller.
    pub(crate) fn own_thread_id(&self) -> u32 {
        // SAFETY: the offset lies inside the descriptor in effect.
        unsafe { arch::thread_pointer().offset(self.tid).cast::<u32>().read() }
    }

    /// The `pthread_t` by which glibc knows the caller.
    pub(crate) fn own_descriptor(&self) -> libc::pthread_t {
        arch::thread_pointer().wrapping_offset(self.descriptor.start) as libc::pthread_t
    }

    /// Changes the id that glibc's locks record for the caller, and returns the one before.
    pub(crate) fn replace_own_thread_id(&self, id: u32) -> u32 {
        // SAFETY: the field is an aligned part of the caller's own descriptor.
        unsafe { AtomicU32::from_ptr(arch::thread_pointer().offset(self.tid).cast()) }
            .swap(id, Ordering::Relaxed)
    }

    fn check_against_this_thread(&self) -> Result<(), String> {
        let at = |offset| arch::thread_pointer().wrapping_offset(offset);
        // SAFETY: the offsets are glibc's own, and lie inside this thread's descriptor.
        let matches = unsafe {
            let mut key = 0;
            if libc::pthread_key_create(&mut key, None) == 0 {
                libc::pthread_setspecific(key, ptr::dangling());
                libc::pthread_key_delete(key);
            }
            self.has_key_values()
                && at(self.descriptor.start).addr() == libc::pthread_self() as usize
                && self.own_thread_id() == crate::sys::kernel::thread_id()
                && at(self.key_blocks).cast::<*mut u8>().read() == at(self.first_key_block())
        };
        matches.then_some(()).ok_or_else(|| "its thread descriptor has an unknown layout".into())
    }
}

#[cfg(test)]
mod tests {
    use super::check_version;

    #[test]
    fn an_old_glibc_is_refused_by_name() {
        let refusal = check_version("2.31").unwrap_err();
        assert_eq!(refusal, "glibc 2.34 or later is needed, and this is 2.31");
        for version in ["2.34", "2.41.9000", "3.0"] {
            assert_eq!(check_version(version), Ok(()));
        }
    }
}
