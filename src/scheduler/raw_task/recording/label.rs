//! The names of limits as small numbers, which a record can hold after the limit has gone.

use crate::sys::Lock;
use std::num::NonZero;
use std::sync::atomic::{AtomicU16, Ordering};

const MOST_NAMES: usize = 512;
const LONGEST_NAME: usize = 120;

struct Names {
    count: usize,
    /// Each name's length and bytes.
    all: [(u8, [u8; LONGEST_NAME]); MOST_NAMES],
}

static NAMES: Lock<Names> = Lock::new(Names { count: 0, all: [(0, [0; _]); _] });

/// One more than the index of a name. Past the last index it stands for any other name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Label(NonZero<u16>);

impl Label {
    fn of(name: &str) -> Self {
        let name = &name.as_bytes()[..name.floor_char_boundary(LONGEST_NAME)];
        let Names { count, all } = &mut *NAMES.lock();
        let found = all[..*count].iter().position(|(len, bytes)| bytes[..*len as usize] == *name);
        let index = found.unwrap_or(*count);
        if found.is_none() && index < MOST_NAMES {
            all[index].0 = name.len() as u8;
            all[index].1[..name.len()].copy_from_slice(name);
            *count += 1;
        }
        Self(NonZero::<u16>::MIN.saturating_add(index as u16))
    }

    pub(crate) fn name(self) -> String {
        let found = NAMES.lock().all.get(usize::from(self.0.get() - 1)).copied();
        found.map_or("another limit".into(), |(len, bytes)| {
            String::from_utf8_lossy(&bytes[..len.into()]).into_owned()
        })
    }
}

/// Remembers the label of one name.
#[derive(Default)]
pub(crate) struct LabelCell(AtomicU16);

impl LabelCell {
    pub(crate) fn get(&self, name: &str) -> Label {
        NonZero::new(self.0.load(Ordering::Relaxed)).map(Label).unwrap_or_else(|| {
            let label = Label::of(name);
            self.0.store(label.0.get(), Ordering::Relaxed);
            label
        })
    }
}
