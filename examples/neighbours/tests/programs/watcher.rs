//! Reloads a setting once its text has stopped changing.

use anyhow::Context;
use fibreloom::delay;
use fibreloom::flow::StateFlow;
use fibreloom::testing::TestDispatcher;
use std::time::Duration;

fn watch(text: &StateFlow<String>, port: &StateFlow<u16>) -> anyhow::Result<()> {
    text.flow()
        .debounce(Duration::from_millis(100))
        .try_map(|text| text.trim().parse::<u16>().context("bad port"))
        .distinct_until_changed()
        .collect(|new| {
            port.set(new);
            Ok(())
        })
}

#[test]
fn a_burst_of_edits_is_one_reload() -> anyhow::Result<()> {
    TestDispatcher::new().run(|test| {
        let text = StateFlow::new("80".to_owned());
        let port = StateFlow::new(0);
        let watcher = test.dispatcher().spawn({
            let (text, port) = (text.clone(), port.clone());
            move || watch(&text, &port)
        });
        for edit in ["", "8", "80", "808", "8080"] {
            text.set(edit.to_owned());
            delay(Duration::from_millis(30))?;
        }
        assert_eq!(port.get(), 0);
        delay(Duration::from_millis(100))?;
        assert_eq!(port.get(), 8080);
        text.set("http".to_owned());
        assert_eq!(watcher.join()?.unwrap_err().to_string(), "bad port");
        Ok(())
    })
}
