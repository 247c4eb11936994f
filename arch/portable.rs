//! Any target that has no fibres.

/// Tells the running threads apart.
pub(crate) fn thread_pointer() -> *mut u8 {
    thread_local!(static ANCHOR: u8 = const { 0 });
    ANCHOR.with(|anchor| std::ptr::from_ref(anchor).cast_mut())
}

/// Orders an atomic read-modify-write that has just run before the loads that follow.
pub(crate) fn fence_after_atomic() {
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
}
