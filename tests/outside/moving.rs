//! The shims are in effect, and thread-locals and
//! allocations survive parking and moving between carriers.

use fibreloom::{Dispatchers, Settings};
use std::cell::Cell;
use std::io::{Read, Write};
use std::time::Duration;

thread_local!(static MARK: Cell<usize> = const { Cell::new(0) });

pub fn run() -> Result<(), Box<dyn std::error::Error>> {
    Settings::new().carriers(4).apply()?;
    let task = |index: usize| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        MARK.set(index);
        Dispatchers::virtual_threads().spawn(move || {
            std::thread::sleep(Duration::from_millis(200));
            writer.write_all(&[1])
        });
        reader.read_exact(&mut [0]).unwrap();
        for round in 1..500 {
            let block = vec![index as u8; round];
            std::thread::yield_now();
            assert!(MARK.get() == index && block.iter().all(|&byte| byte == index as u8));
        }
    };
    fibreloom::join_all(
        (0..200).map(|index| Dispatchers::virtual_threads().spawn(move || task(index))),
    )?;
    assert!(fibreloom::diagnostics::metrics().threads < 16);
    Ok(())
}
