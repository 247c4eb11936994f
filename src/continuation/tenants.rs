//! Who has a stack, of any kind.

use crate::fibre::{self, Tenant, TenantPointer};
use crate::sys::Lock;
use slab::Slab;
use std::ptr::NonNull;

/// Those that are not fibres, each with the size of its stack.
static TENANTS: Lock<Slab<(TenantPointer, usize)>> = Lock::new(Slab::new());

/// Keeps a tenant listed.
pub(super) struct Lease(usize);

impl Lease {
    /// # Safety
    /// The tenant must outlive it.
    pub(super) unsafe fn new(tenant: &dyn Tenant, stack_size: usize) -> Self {
        Self(TENANTS.lock().insert((TenantPointer(NonNull::from(tenant)), stack_size)))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        TENANTS.lock().remove(self.0);
    }
}

/// Shows the tenant of each stack in use. It cannot leave meanwhile, so `visit` must be brief.
pub(crate) fn for_each_tenant(mut visit: impl FnMut(&dyn Tenant)) {
    fibre::for_each_tenant(&mut visit);
    // SAFETY: a tenant outlives its lease, which takes this lock when it is dropped.
    TENANTS.lock().iter().for_each(|(_, (tenant, _))| visit(unsafe { tenant.0.as_ref() }));
}

/// The stacks in use, the free ones that hold memory, and the bytes of address space of them all.
pub(crate) fn stack_usage() -> (usize, usize, usize) {
    let ((in_use, idle, bytes), others) = (fibre::stack_usage(), TENANTS.lock());
    (in_use + others.len(), idle, bytes + others.iter().map(|(_, (_, size))| size).sum::<usize>())
}
