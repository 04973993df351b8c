//! Logging: to systemd's journal if standard error is connected to the journal, and otherwise as
//! text on standard error.

use std::fmt::{Debug, Write};
use std::io::{IsTerminal, stderr};
use std::os::unix::net::UnixDatagram;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

pub(super) fn start(level: Level) {
    let journal = stderr_is_the_journal().then(Journald::open).and_then(Result::ok);
    let text = journal.is_none().then(|| {
        let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(stderr);
        lines.with_ansi(stderr().is_terminal()).log_internal_errors(false)
    });
    let messages = tracing_subscriber::registry().with(LevelFilter::from_level(level));
    messages.with(journal).with(text).init();
}

fn stderr_is_the_journal() -> bool {
    let stream =
        nix::sys::stat::fstat(stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// Writes entries to journald's socket. The tracing-journald crate is not used because it leaves an
/// event's fields out of `MESSAGE`, which is all that `journalctl` shows by default.
struct Journald(UnixDatagram);

impl Journald {
    /// The socket does not block, so if journald falls behind, entries are lost and routing
    /// continues.
    fn open() -> std::io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.send_to(&[], JOURNAL_SOCKET)?;
        socket.set_nonblocking(true).map(|()| Self(socket))
    }
}

impl<S: Subscriber> tracing_subscriber::Layer<S> for Journald {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut entry = Entry::default();
        event.record(&mut entry);
        let _ = self.0.send_to(entry.finish(*event.metadata().level()).as_bytes(), JOURNAL_SOCKET);
    }
}

#[derive(Default)]
struct Entry {
    message: String,
    fields: String,
}

impl Entry {
    fn add(&mut self, name: &str, value: &str) {
        // In journald's protocol, a line break in a value would start another field.
        let value = value.replace(char::is_control, " ");
        if name == "message" {
            self.message.insert_str(0, &value);
        } else {
            let _ = write!(self.message, " {name}={value}");
            let _ = writeln!(self.fields, "SRP_{}={value}", name.to_uppercase());
        }
    }

    fn finish(self, level: Level) -> String {
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let Self { message, fields } = self;
        format!("PRIORITY={priority}\nSYSLOG_IDENTIFIER=srpd\nMESSAGE={message}\n{fields}")
    }
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.add(field.name(), &format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_add_a_field() {
        let mut entry = Entry::default();
        entry.add("name", "a\nPRIORITY=0");
        entry.add("message", "neighbour up");
        let expected = "PRIORITY=6\nSYSLOG_IDENTIFIER=srpd\n\
                        MESSAGE=neighbour up name=a PRIORITY=0\nSRP_NAME=a PRIORITY=0\n";
        assert_eq!(entry.finish(Level::INFO), expected);
    }
}
