//! The roster on disk. Each network has its own file, so joining another loses nothing.

use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::identity::{Document, Listed, Network, Roster};
use crate::linux::files::{self, Access, Mode};
use crate::time::Time;

/// Certificates come in bursts, and an SD card is slow to sync.
const WRITE_SPACING: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct RosterFile {
    certificates: Vec<Listed>,
}

impl Document for RosterFile {
    const FORMAT: &str = "srp-roster";
    const PREAMBLE: &str = "The certificates that srpd has learned.";
}

pub struct Store {
    path: PathBuf,
    changed: bool,
    next_write: Time,
    /// The write under way. It gives true on success.
    writer: Option<JoinHandle<bool>>,
}

impl Store {
    /// A damaged file is set aside, and the neighbours supply again what it held.
    pub fn open(folder: &Path, network: &Network) -> (Self, Roster) {
        let path = folder.join(format!("roster-{}.toml", HEXLOWER.encode(&network.digest()[..8])));
        let mut roster = Roster::default();
        let damage = match files::load_if_present::<RosterFile>(&path) {
            Ok(file) => {
                let certificates = file.into_iter().flat_map(|file| file.certificates);
                let bad =
                    certificates.filter(|it| roster.admit(network, it.0.clone()).is_err()).count();
                (bad > 0).then(|| format!("{path:?}: {bad} certificates are not valid"))
            }
            Err(error) => Some(error.to_string()),
        };
        if let Some(error) = &damage {
            let kept = path.with_extension("damaged");
            let _ = std::fs::copy(&path, &kept);
            warn!(%error, ?kept, "the stored roster is damaged: neighbours will supply the rest");
        }
        (Self { path, changed: damage.is_some(), next_write: Time::ZERO, writer: None }, roster)
    }

    pub fn mark_changed(&mut self) {
        self.changed = true;
    }

    pub fn due(&self) -> Option<Time> {
        (self.changed || self.writer.is_some()).then_some(self.next_write)
    }

    /// Starts a write if one is needed. The routing does not wait for the disk.
    pub fn poll(&mut self, now: Time, roster: &Roster) {
        self.next_write = now + WRITE_SPACING;
        if self.writer.as_ref().is_some_and(|writer| !writer.is_finished()) {
            return;
        }
        if !self.finish_write() {
            self.next_write = now + WRITE_SPACING * 30;
        } else if std::mem::take(&mut self.changed) {
            let (path, roster) = (self.path.clone(), roster.clone());
            self.writer = std::thread::Builder::new().spawn(move || write(&path, &roster)).ok();
            self.changed = self.writer.is_none();
        }
    }

    fn finish_write(&mut self) -> bool {
        let written = self.writer.take().is_none_or(|writer| writer.join().unwrap_or(false));
        self.changed |= !written;
        written
    }

    /// Writes what is still unwritten, and waits for it.
    pub fn flush(&mut self, roster: &Roster) {
        self.finish_write();
        if std::mem::take(&mut self.changed) {
            write(&self.path, roster);
        }
    }
}

fn write(path: &Path, roster: &Roster) -> bool {
    let certificates = roster.iter().map(|entry| Listed(entry.signed.clone())).collect();
    let text = RosterFile { certificates }.to_text();
    (files::write(path, &text, Access::Everyone, Mode::Replace))
        .inspect_err(|error| warn!(%error, "cannot store the roster"))
        .is_ok()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::identity::MemberFile;

    const NAME: &str = "roster-00aa94b51f443bd9.toml";
    const STORED: &str = include_str!("../../tests/formats/v1/state/roster-00aa94b51f443bd9.toml");

    /// The names in the roster, and the files in the folder after it has been written again.
    fn reopen(text: &str) -> (Vec<String>, impl Fn(&str) -> Option<String> + use<>) {
        let member = MemberFile::from_text(include_str!("../../tests/formats/v1/beta/member.toml"));
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(NAME), text).unwrap();
        let (mut store, roster) = Store::open(folder.path(), &member.unwrap().network);
        store.mark_changed();
        store.flush(&roster);
        let names = roster.iter().map(|entry| entry.certificate.name.to_string()).collect();
        (names, move |extension| {
            fs::read_to_string(folder.path().join(NAME).with_extension(extension)).ok()
        })
    }

    #[test]
    fn a_roster_of_format_version_1_opens_whole() {
        let (names, file) = reopen(STORED);
        assert_eq!(names, ["alpha", "beta"]);
        assert_eq!((file("toml").as_deref(), file("damaged")), (Some(STORED), None));
    }

    #[test]
    fn a_damaged_roster_is_kept_and_what_is_sound_in_it_is_used() {
        for (text, left) in
            [(STORED.replace("AHABCk0AAQ", "AHABCk0ACQ"), 1), (STORED[..99].to_owned(), 0)]
        {
            let (names, file) = reopen(&text);
            assert_eq!((names.len(), file("damaged")), (left, Some(text)));
        }
    }
}
