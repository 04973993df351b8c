//! Gives a daemon a wall clock of its own, through libfaketime. Its monotonic clocks are left alone.

use std::fs;

use anyhow::{Context, Result};

use super::Lab;
use crate::exec::Run;

impl Lab {
    /// Sets the date for the daemons that `start_dated` starts, running ones included. `date` is in
    /// libfaketime's syntax.
    pub(crate) fn set_date(&self, date: &str) -> Result<()> {
        fs::write(self.path("new date"), date)?;
        Ok(fs::rename(self.path("new date"), self.path("date"))?)
    }

    /// Sets that date to the first days of 1970, and keeps the time of day.
    pub(crate) fn set_date_to_1970(&self) -> Result<()> {
        self.set_date(&format!("-{}d", (crate::clock::now() / 86_400.0) as u32 - 1))
    }

    /// Like `start`, for a daemon that follows `set_date`.
    pub(crate) fn start_dated(&mut self, node: usize) -> Result<()> {
        let folders = fs::read_dir("/usr/lib")?.flatten();
        let mut libraries = folders.map(|entry| entry.path().join("faketime/libfaketime.so.1"));
        let library = libraries.find(|path| path.exists()).context("libfaketime is missing")?;
        let mut srpd = self.srpd(node);
        srpd.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", self.path("date"));
        srpd.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        self.daemons.insert(node, srpd.start()?);
        self.daemons[&node].wait_for_output("started")
    }
}
