//! The ledger: a second copy of the certificates that revoke or replace a key, in a file that can
//! be extended even when the disk is full.
//!
//! The file is padded with blank lines in advance, and each new certificate overwrites some of the
//! padding. Each certificate is one signed line, so damage to a line is detected and does not
//! affect the other lines.

use std::collections::BTreeSet;
use std::fs::{
    File, {self},
};
use std::io::{
    ErrorKind, {self},
};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use data_encoding::BASE64;
use srp_proto::identity::{Network, Roster, SignedCertificate};
use srp_proto::internal::Codec;

use crate::linux::files;
use crate::linux::files::{Access, Mode};

const HEADER: &str = "# srp-retired version 1. Do not edit. Blank lines are room for more.";
/// The file's size is a multiple of this. One block holds about 200 certificates.
const BLOCK: usize = 32 * 1024;

pub(super) struct Ledger {
    pub path: PathBuf,
    lines: BTreeSet<String>,
    /// The offsets at which the padding begins and ends. `None` if the file must be rewritten,
    /// because it is missing, damaged or lacks some of `lines`.
    room: Option<(usize, usize)>,
}

impl Ledger {
    /// Adds the file's certificates to `roster`. The flag is true if the file was damaged.
    pub(crate) fn open(path: PathBuf, network: &Network, roster: &mut Roster) -> (Self, bool) {
        let mut ledger = Self { path, lines: BTreeSet::new(), room: None };
        let bytes = match fs::read(&ledger.path) {
            Ok(bytes) => bytes,
            Err(error) => return (ledger, error.kind() != ErrorKind::NotFound),
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut whole = text.starts_with(HEADER) && bytes.len().is_multiple_of(BLOCK);
        for line in text.lines().filter(|line| !line.is_empty() && *line != HEADER) {
            let bytes = BASE64.decode(line.trim().as_bytes()).unwrap_or_default();
            let signed = SignedCertificate::from_bytes(&bytes).ok();
            if signed.is_some_and(|signed| roster.admit(network, signed).is_ok()) {
                ledger.lines.insert(line.trim().to_owned());
            } else {
                whole = false;
            }
        }
        ledger.room = whole.then(|| (text.trim_end_matches('\n').len() + 1, bytes.len()));
        (ledger, !whole)
    }

    /// Whether the file is intact and holds every certificate.
    pub(super) fn is_ready(&self) -> bool {
        self.room.is_some()
    }

    /// Stores a certificate, and blocks until it is on disk. Blocking is acceptable because only
    /// the authority can issue such certificates.
    pub(crate) fn add(&mut self, signed: &SignedCertificate) -> io::Result<()> {
        let line = BASE64.encode(&signed.to_bytes());
        if self.lines.insert(line.clone())
            && let Some((start, end)) = self.room.take()
            && start + line.len() < end
        {
            let written = File::options().write(true).open(&self.path).and_then(|file| {
                file.write_all_at(line.as_bytes(), start as u64)?;
                file.sync_data()
            });
            self.room = written.ok().map(|()| (start + line.len() + 1, end));
        }
        self.prepare()
    }

    /// Writes the file anew if it is missing, damaged or full.
    pub(crate) fn prepare(&mut self) -> io::Result<()> {
        if self.is_ready() {
            return Ok(());
        }
        let lines = [HEADER].into_iter().chain(self.lines.iter().map(String::as_str));
        let text: String = lines.flat_map(|line| [line, "\n"]).collect();
        let (start, end) = (text.len(), (text.len() + BLOCK / 2).next_multiple_of(BLOCK));
        // Skip the `fsync` for an empty ledger, since a crash would lose nothing.
        let mode = if self.lines.is_empty() { Mode::ReplaceUnsynced } else { Mode::Replace };
        files::write(&self.path, &(text + &"\n".repeat(end - start)), Access::Everyone, mode)
            .map_err(io::Error::other)?;
        self.room = Some((start, end));
        Ok(())
    }
}
