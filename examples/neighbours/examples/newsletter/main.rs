//! Sends a newsletter with `lettre`'s blocking SMTP client, while sign-up mails stay prompt.
//!
//! The example starts its own mail server, on loopback, which takes 100 ms for each mail.
//!
//! ```text
//! cargo run --release -p fibreloom-neighbours --example newsletter [-- MAILS]
//! ```

mod server;

use fibreloom::{Dispatchers, delay, try_scope};
use lettre::Message;
use lettre::transport::smtp::client::SmtpConnection;
use lettre::transport::smtp::extension::ClientId;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const IN_FLIGHT: usize = 2000;

/// Ordinary blocking code, which knows nothing of fibreloom.
struct Mailer {
    server: SocketAddr,
    idle: Mutex<Vec<SmtpConnection>>,
    latencies: Mutex<Vec<Duration>>,
}

impl Mailer {
    fn new(server: SocketAddr) -> Self {
        Self { server, idle: Mutex::default(), latencies: Mutex::default() }
    }

    fn send(&self, subject: &str, reader: usize, asked_at: Instant) -> Result {
        let mail = Message::builder()
            .from("news@example.com".parse()?)
            .to(format!("reader{reader}@example.com").parse()?);
        let mail = mail.subject(subject).body(String::from("Hello!"))?;
        let idle = self.idle.lock().unwrap().pop();
        let connect =
            || SmtpConnection::connect(self.server, None, &ClientId::default(), None, None);
        let mut connection = idle.map_or_else(connect, Ok)?;
        connection.send(mail.envelope(), &mail.formatted())?;
        self.idle.lock().unwrap().push(connection);
        self.latencies.lock().unwrap().push(asked_at.elapsed());
        Ok(())
    }

    fn sent(&self) -> usize {
        self.latencies.lock().unwrap().len()
    }

    fn summary(&self) -> String {
        let mut latencies = self.latencies.lock().unwrap();
        latencies.sort();
        let at = |percent: usize| {
            latencies.get(latencies.len() * percent / 100).copied().unwrap_or_default()
        };
        format!("{} sent, latency median {:.0?}, p99 {:.0?}", latencies.len(), at(50), at(99))
    }
}

fn main() -> Result {
    let mails: usize = std::env::args()
        .nth(1)
        .map_or(Ok(100_000), |text| text.parse())
        .map_err(|_| "MAILS must be a number")?;
    let server = server::start(2 * IN_FLIGHT + 200)?;
    let (newsletter, sign_up) = (&Mailer::new(server), &Mailer::new(server));

    // Two limits of their own: a sign-up mail never queues behind the newsletter.
    let bulk = Dispatchers::virtual_threads().limited_parallelism_named(IN_FLIGHT, "newsletter");
    let prompt = Dispatchers::virtual_threads().limited_parallelism_named(50, "sign-up");

    let start = Instant::now();
    try_scope(|s| -> Result {
        for reader in 0..mails {
            s.spawn_on(&bulk, move || newsletter.send("This week", reader, start));
        }
        for visitor in (0..).take_while(|_| newsletter.sent() < mails) {
            let now = Instant::now();
            s.spawn_on(&prompt, move || sign_up.send("Welcome", visitor, now));
            if visitor % 20 == 0 {
                eprintln!("{:5.1?}  {} of {mails}", start.elapsed(), newsletter.sent());
            }
            delay(Duration::from_millis(50))?;
        }
        Ok(())
    })?;
    println!("newsletter: {}\nsign-up:    {}", newsletter.summary(), sign_up.summary());
    println!(
        "{:.1?} in all, on {} runtime threads",
        start.elapsed(),
        fibreloom::diagnostics::metrics().threads
    );
    Ok(())
}
