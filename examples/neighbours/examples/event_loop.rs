//! Main on a real event loop, `calloop`, with work hopping to the background and back.

use fibreloom::{Dispatcher, Dispatchers, Job, with_context};
use std::cell::RefCell;
use std::time::Duration;

thread_local! {
    /// Stands for widgets, which only the loop's thread may touch.
    static LABEL: RefCell<String> = RefCell::default();
}

fn show(text: String) {
    println!("[{}] {text}", std::thread::current().name().unwrap_or("background"));
    LABEL.set(text);
}

fn on_click() {
    show("loading".into());
    let numbers = with_context(&Dispatchers::virtual_threads(), || {
        std::thread::sleep(Duration::from_millis(100));
        Vec::from_iter(1..=1_000_000u64)
    });
    show(format!("adding {} numbers", numbers.len()));
    let sum: u64 = with_context(&Dispatchers::default(), || numbers.iter().sum());
    show(format!("the sum is {sum}"));
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut event_loop = calloop::EventLoop::<()>::try_new()?;
    let (post, jobs) = calloop::channel::channel::<Job>();
    event_loop.handle().insert_source(jobs, |event, _, ()| {
        if let calloop::channel::Event::Msg(job) = event {
            job.run();
        }
    })?;
    let signal = event_loop.get_signal();
    Dispatcher::hosted(
        "calloop",
        move |job| drop(post.send(job)),
        |ui| {
            let _main = Dispatchers::set_main(ui);
            Dispatchers::main().spawn(move || {
                on_click();
                signal.stop();
            });
            event_loop.run(None, &mut (), |()| {})
        },
    )?;
    assert_eq!(LABEL.take(), "the sum is 500000500000");
    Ok(())
}
