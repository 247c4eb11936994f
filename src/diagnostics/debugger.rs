//! The table from which the gdb script finds the tasks.
//!
//! It has a section to itself, whose name survives `strip`, and needs no debug information. The
//! script is `src/bin/fibreloom-run/gdb.py`, which lists the same fields in the same order.

use crate::fibre::directory;
use crate::scheduler::{Header, Reason};

#[repr(C)]
struct Table {
    /// This changes whenever the script would have to.
    version: usize,
    slabs: &'static directory::Head,
    reasons: &'static u8,
    reasons_length: usize,
    header: [usize; Header::LAYOUT.len()],
}

#[used]
#[unsafe(link_section = ".fibreloom")]
static TABLE: Table = Table {
    version: 1,
    slabs: &directory::HEAD,
    reasons: &Reason::NAMES.as_bytes()[0],
    reasons_length: Reason::NAMES.len(),
    header: Header::LAYOUT,
};
