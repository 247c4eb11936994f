//! jemalloc as the global allocator, through the wrapper.

mod checks;

/// jemalloc's 2 KiB of static TLS, though unused, leave a stack only 1.4 KiB before a third page.
const KIB_FOR_EACH_TASK: f64 = 14.0;

#[global_allocator]
static ALLOCATOR: fibreloom::CarrierAlloc<tikv_jemallocator::Jemalloc> =
    fibreloom::CarrierAlloc::new(tikv_jemallocator::Jemalloc);
