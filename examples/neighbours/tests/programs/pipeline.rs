//! Three stages joined by channels. A stop ends the intake, and what was taken in is still finished.

use fibreloom::channel::{self, Receiver, Select, Sender};
use fibreloom::{Dispatchers, try_scope, with_context};
use std::io;

fn intake(orders: Sender<u32>, stop: Receiver<()>) -> io::Result<u32> {
    let mut taken = 0;
    loop {
        let mut order = Some(taken);
        let is_stopped = Select::new()
            .recv(&stop, |_| true)
            .send(&orders, &mut order, |sent| sent.is_err())
            .wait()?;
        if is_stopped {
            return Ok(taken);
        }
        taken += 1;
    }
}

/// Gives how many orders were taken in, and their bills.
fn run_until(enough: usize) -> io::Result<(u32, Vec<u32>)> {
    let (order_tx, order_rx) = channel::bounded(8);
    let (bill_tx, bill_rx) = channel::bounded(8);
    let (stop_tx, stop_rx) = channel::rendezvous();
    try_scope(|s| {
        let taken = s.spawn(|| intake(order_tx, stop_rx));
        for _ in 0..3 {
            let (orders, bills) = (order_rx.clone(), bill_tx.clone());
            s.spawn(move || {
                for order in orders {
                    bills.send(order * 10)?;
                }
                Ok(())
            });
        }
        drop(bill_tx);
        let mut bills = Vec::new();
        for bill in bill_rx {
            bills.push(bill);
            if bills.len() == enough {
                stop_tx.close();
            }
        }
        Ok((taken.join()?, bills))
    })
}

#[test]
fn a_stop_loses_nothing() -> io::Result<()> {
    let (taken, mut bills) = with_context(&Dispatchers::virtual_threads(), || run_until(100))?;
    bills.sort();
    assert!(taken >= 100);
    assert_eq!(bills, (0..taken).map(|order| order * 10).collect::<Vec<_>>());
    Ok(())
}
