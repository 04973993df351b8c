//! Keeps the roster on disk. Each network has its own files, so joining another network does not
//! lose the first one's roster.
//!
//! This file handles the roster file, which is rewritten in the background. `retired_keys` handles
//! the ledger, a second copy of the certificates that revoke or replace a key.

pub(crate) mod retired_keys;

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use srp_proto::Time;
use srp_proto::identity::{Document, Listed, Network, Roster, SignedCertificate};
use tracing::{info, warn};

use self::retired_keys::Ledger;
use crate::linux::files;
use crate::linux::files::{Access, Mode};

/// The least time between writes. Certificates arrive in bursts, and an SD card is slow to sync.
const WRITE_SPACING: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(crate) struct RosterFile {
    certificates: Vec<Listed>,
}

impl Document for RosterFile {
    const FORMAT: &str = "srp-roster";
    const MAX_BYTES: u64 = 16 << 20;
    const PREAMBLE: &str = "The certificates that srpd has learned.";
}

pub(crate) struct Store {
    path: PathBuf,
    ledger: Ledger,
    /// The paths at which a copy of a damaged file could not be saved.
    failed_copies: Vec<PathBuf>,
    /// The roster has changes that are not yet being written.
    changed: bool,
    next_write: Time,
    writer: Option<JoinHandle<Result<(), String>>>,
    /// Why the last write failed.
    failure: Option<String>,
}

impl Store {
    /// Loads the roster. A damaged file is kept with the extension `damaged`, and its lost
    /// certificates are recovered from the other file or learned again from neighbours.
    pub(crate) fn open(folder: &Path, network: &Network) -> (Self, Roster) {
        let id = HEXLOWER.encode(&network.digest()[..8]);
        let path = folder.join(format!("roster-{id}.toml"));
        let mut roster = Roster::default();
        let damaged = files::load_if_present::<RosterFile>(&path).map_or(true, |file| {
            let certificates = file.into_iter().flat_map(|file| file.certificates);
            certificates.filter(|listed| roster.admit(network, listed.0.clone()).is_err()).count()
                > 0
        });
        let before = roster.digest();
        let (ledger, ledger_damaged) =
            Ledger::open(folder.join(format!("retired-{id}.txt")), network, &mut roster);
        let mut failed_copies = Vec::new();
        for (path, _) in [(&path, damaged), (&ledger.path, ledger_damaged)]
            .iter()
            .filter(|(_, damaged)| *damaged)
        {
            warn!(?path, "a state file is damaged: using what is sound in it");
            // Try a hard link before a copy, because a link works on a full disk and for an
            // unreadable file.
            let kept = path.with_extension("damaged");
            let _ = fs::remove_file(&kept);
            if fs::hard_link(path, &kept).or_else(|_| fs::copy(path, &kept).map(drop)).is_err() {
                failed_copies.push(kept);
            }
        }
        let changed = damaged || roster.digest() != before;
        let (next_write, writer, failure) = (Time::ZERO, None, None);
        let mut store = Self { path, ledger, failed_copies, changed, next_write, writer, failure };
        for entry in roster.iter().filter(|entry| entry.certificate.revoked) {
            let _ = store.ledger.add(&entry.signed);
        }
        store.changed |= store.ledger.prepare().is_err();
        (store, roster)
    }

    pub(super) fn mark_changed(&mut self) {
        self.changed = true;
    }

    /// Writes a certificate that revokes or replaces a key to the ledger before returning, and
    /// schedules a write of the roster.
    pub(super) fn retire(&mut self, signed: &SignedCertificate) {
        if let Err(error) = self.ledger.add(signed) {
            warn!(%error, "cannot store a revocation: it holds only until srpd restarts");
        }
        self.changed = true;
        self.next_write = Time::ZERO;
    }

    /// Whether every revocation is on disk, and so would survive a restart.
    pub(super) fn holds_revocations(&self) -> bool {
        self.ledger.is_ready()
    }

    /// Warnings for `srpctl status`. A damaged file is reported until the operator deletes the
    /// saved copy.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let kept = [&self.path, &self.ledger.path].map(|path| path.with_extension("damaged"));
        let damage = kept
            .into_iter()
            .filter(|copy| copy.exists() || self.failed_copies.contains(copy))
            .map(|kept| {
                format!(
                    "a state file was damaged: check that `srpctl members` shows every revocation, \
                 publish again any that is missing, and delete {kept:?}"
                )
            });
        let at_risk = (!self.holds_revocations()).then(|| {
            format!("cannot write {:?}: a restart would forget revocations", self.ledger.path)
        });
        damage.chain(self.failure.clone()).chain(at_risk).collect()
    }

    pub(crate) fn due(&self) -> Option<Time> {
        (self.changed || self.writer.is_some()).then_some(self.next_write)
    }

    /// Starts a write if one is needed. The write runs on its own thread, so that routing does not
    /// wait for the disk.
    pub(crate) fn poll(&mut self, now: Time, roster: &Roster) {
        self.next_write = now + WRITE_SPACING;
        if self.writer.as_ref().is_some_and(|writer| !writer.is_finished()) {
            return;
        }
        if !self.finish_write() {
            self.next_write = now + WRITE_SPACING * 5;
        } else if self.changed {
            let ready = self.ledger.prepare().is_ok();
            let (path, roster) = (self.path.clone(), roster.clone());
            self.writer = std::thread::Builder::new().spawn(move || write(&path, &roster)).ok();
            self.changed = self.writer.is_none() || !ready;
        }
    }

    /// Waits for the writing thread, if there is one. Returns false if its write failed.
    fn finish_write(&mut self) -> bool {
        let Some(Ok(outcome)) = self.writer.take().map(JoinHandle::join) else { return true };
        match (&outcome, &self.failure) {
            (Err(error), None) => warn!(%error, "cannot store the roster: will keep trying"),
            (Ok(()), Some(_)) => info!("the roster is stored again"),
            _ => {}
        }
        self.failure = outcome.err();
        self.changed |= self.failure.is_some();
        self.failure.is_none()
    }

    /// Writes any unsaved changes, and waits until they are on disk.
    pub(super) fn flush(&mut self, roster: &Roster) {
        self.finish_write();
        let _ = self.ledger.prepare();
        if std::mem::take(&mut self.changed)
            && let Err(error) = write(&self.path, roster)
        {
            warn!(%error, "cannot store the roster");
        }
    }
}

fn write(path: &Path, roster: &Roster) -> Result<(), String> {
    let certificates = roster.iter().map(|entry| Listed(entry.signed.clone())).collect();
    let text = RosterFile { certificates }.to_text();
    files::write(path, &text, Access::Everyone, Mode::Replace).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use srp_proto::identity::{MemberFile, Update};
    use srp_proto::metric::Metric;
    use srp_sim::cast::Cast;

    use super::*;

    const NAME: &str = "roster-00aa94b51f443bd9.toml";
    const STORED: &str =
        include_str!("../../../tests/formats/v1/state/roster-00aa94b51f443bd9.toml");

    /// Opens a roster file that holds `text`, and writes the roster again. Returns the names in the
    /// roster, and a function that reads the resulting file with a given extension.
    fn reopen(text: &str) -> (Vec<String>, impl Fn(&str) -> Option<String> + use<>) {
        let member =
            MemberFile::from_text(include_str!("../../../tests/formats/v1/beta/member.toml"));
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
    fn a_ledger_updates_and_settings_of_format_version_1_open_whole() {
        let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/v1");
        let network = files::load::<MemberFile>(&stored.join("beta/member.toml")).unwrap().network;
        let (folder, ledger) = (tempfile::tempdir().unwrap(), "retired-00aa94b51f443bd9.txt");
        fs::copy(stored.join("state").join(ledger), folder.path().join(ledger)).unwrap();
        let (store, mut roster) = Store::open(folder.path(), &network);
        assert!(
            store.warnings().is_empty() && roster.iter().all(|entry| entry.certificate.revoked)
        );
        assert_eq!(roster.iter().count(), 1);

        for name in ["alpha.revoked", "beta.grant"] {
            let update = files::load::<Update>(&stored.join(name)).unwrap();
            roster.admit(&network, update.certificate).unwrap();
        }
        let subnets: Vec<_> = roster.subnets().keys().map(ToString::to_string).collect();
        assert_eq!(subnets, ["192.168.5.0/24", "fd05::/64"]);
        let undo = stored.join("state/undo.toml");
        let originals = files::load::<crate::daemon::kernel::undo::Originals>(&undo).unwrap();
        assert_eq!(originals.to_text(), fs::read_to_string(undo).unwrap());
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

    #[test]
    fn a_revocation_outlasts_a_crash_and_any_damage_to_one_file() {
        let mut cast = Cast::strangers(300, Metric::Hops, 1);
        let network = cast.authority.network.clone();
        let folder = tempfile::tempdir().unwrap();
        let (mut store, mut roster) = Store::open(folder.path(), &network);
        // More revocations than fit in the ledger's initial padding.
        for index in 0..300 {
            let revoked = cast.authority.revoke(&format!("n{index}").parse().unwrap()).unwrap();
            roster.admit(&network, revoked.clone()).unwrap();
            store.retire(&revoked);
        }
        let revoked = || {
            let (store, roster) = Store::open(folder.path(), &network);
            (
                roster.iter().filter(|entry| entry.certificate.revoked).count(),
                store.warnings().len(),
            )
        };
        assert_eq!(revoked(), (300, 0));
        store.flush(&roster);
        for path in [&store.path, &store.ledger.path] {
            let whole = fs::read(path).unwrap();
            let mut flipped = whole.clone();
            flipped[500] ^= 4;
            for damaged in [&[][..], &whole[..whole.len() / 3], &flipped, &vec![0; whole.len()]] {
                fs::write(path, damaged).unwrap();
                assert_eq!(revoked(), (300, 1));
                fs::remove_file(path.with_extension("damaged")).unwrap();
            }
            fs::write(path, whole).unwrap();
        }
    }
}
