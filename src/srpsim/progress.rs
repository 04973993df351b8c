//! Shows progress on standard error, for runs that take more than a second.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

pub(super) struct Progress {
    began: Instant,
    /// When to show progress next, counted from `began`.
    next: Duration,
    /// Whether standard error is a terminal. There one line is rewritten five times a second, and
    /// otherwise a line is added every ten seconds.
    terminal: bool,
    shown: bool,
}

impl Progress {
    pub(super) fn new() -> Self {
        let terminal = stderr().is_terminal();
        Self { began: Instant::now(), next: Duration::from_secs(1), terminal, shown: false }
    }

    pub(super) fn show(&mut self, fraction: f64) {
        let elapsed = self.began.elapsed();
        if elapsed >= self.next {
            let (interval, end) = if self.terminal { (200, '\r') } else { (10_000, '\n') };
            (self.next, self.shown) = (elapsed + Duration::from_millis(interval), true);
            let _ = write!(
                stderr(),
                "{:3.0}% after {} s{end}",
                100.0 * fraction.min(1.0),
                elapsed.as_secs()
            );
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal && self.shown {
            let _ = write!(stderr(), "\x1b[K");
        }
    }
}
