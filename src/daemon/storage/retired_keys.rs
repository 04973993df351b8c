//! The ledger: a second copy of the key log and of the certificates that revoke or replace a key,
//! in a file that can take more of them even when the disk is full.
//!
//! The file is padded with blank lines in advance, and each new line overwrites some of the
//! padding. Each certificate or key event is one signed line, so damage to a line is detected and
//! does not affect the other lines.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use data_encoding::BASE64;
use srp_proto::identity::{
    Entry, Fingerprint, KeyEvent, Listed, Roster, RosterFile, SignedCertificate,
};
use srp_proto::internal::Codec;

use crate::linux::files;
use crate::linux::files::{Access, Mode};

/// The first line of a ledger without key events, and of one with them.
const HEADERS: [&str; 2] = [
    "# srp-retired version 1. Do not edit. Blank lines are room for more.",
    "# srp-retired version 2. Do not edit. Blank lines are room for more.",
];
const EVENT_PREFIX: &str = "key-event ";
/// Anything beyond this size is not read, and counts as damage.
const MAX_BYTES: u64 = 16 << 20;
/// The file's size is a multiple of this. One block holds about 200 certificates.
const BLOCK: usize = 32 * 1024;

pub(super) struct Ledger {
    pub path: PathBuf,
    events: Vec<KeyEvent>,
    certificates: BTreeMap<Fingerprint, SignedCertificate>,
    /// When it was read, the file had a key event after a certificate, which the event may void.
    pub has_older_lines: bool,
    /// The offsets at which the padding begins and ends. `None` if the file must be rewritten,
    /// because it is missing, damaged or lacks an event or a certificate.
    room: Option<(usize, usize)>,
}

fn decode<T: Codec>(line: &str) -> Option<T> {
    T::from_bytes(&BASE64.decode(line.trim().as_bytes()).ok()?).ok()
}

fn encode(value: &impl Codec) -> String {
    BASE64.encode(&value.to_bytes())
}

fn event_line(event: &KeyEvent) -> String {
    format!("{EVENT_PREFIX}{}", encode(event))
}

impl Ledger {
    /// Reads the file. Also returns its content, which is not verified, and whether every line
    /// could be decoded.
    pub(crate) fn open(path: PathBuf) -> (Self, RosterFile, bool) {
        let (mut bytes, mut content) = (Vec::new(), RosterFile::default());
        let read =
            File::open(&path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        let text = String::from_utf8_lossy(&bytes);
        let mut is_whole = HEADERS.iter().any(|header| text.starts_with(header))
            && bytes.len().is_multiple_of(BLOCK);
        let mut has_older_lines = false;
        for line in text.lines().filter(|line| !line.is_empty() && !HEADERS.contains(line)) {
            let decoded = match line.strip_prefix(EVENT_PREFIX) {
                Some(event) => decode(event).map(|event| content.key_log.0.push(event)),
                None => decode(line).map(|signed| content.certificates.push(Listed(signed))),
            };
            has_older_lines |= line.starts_with(EVENT_PREFIX) && !content.certificates.is_empty();
            is_whole &= decoded.is_some();
        }
        let certificates = content.certificates.iter().map(|it| (it.0.fingerprint(), it.0.clone()));
        let ledger = Self {
            path,
            events: content.key_log.0.clone(),
            certificates: certificates.collect(),
            has_older_lines,
            room: is_whole.then(|| (text.trim_end_matches('\n').len() + 1, bytes.len())),
        };
        let is_missing = read.is_err_and(|error| error.kind() == ErrorKind::NotFound);
        (ledger, content, is_whole || is_missing)
    }

    /// Leaves the certificates that `roster` has dropped out of any later rewrite.
    pub(super) fn keep_only(&mut self, roster: &Roster) {
        self.certificates.retain(|fingerprint, _| roster.holds(*fingerprint));
    }

    /// Has the file written anew, because it is damaged.
    pub(super) fn start_over(&mut self) {
        self.room = None;
    }

    /// Whether the file is intact and holds every certificate.
    pub(super) fn is_ready(&self) -> bool {
        self.room.is_some()
    }

    /// Stores `roster`'s key log and these certificates, and blocks until they are on disk. Blocking
    /// is acceptable because only the authority can sign them. Returns whether any was new.
    pub(crate) fn add<'a>(
        &mut self,
        roster: &Roster,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> io::Result<bool> {
        let log = roster.key_log().events();
        let is_shared =
            |(held, new): &(&KeyEvent, &KeyEvent)| held.fingerprint() == new.fingerprint();
        let shared = self.events.iter().zip(log).take_while(is_shared).count();
        let is_rotated = shared < log.len().max(self.events.len());
        let mut lines: String =
            log[shared..].iter().map(|event| event_line(event) + "\n").collect();
        for entry in entries {
            if self.certificates.insert(entry.fingerprint, entry.signed.clone()).is_none() {
                lines += &(encode(&entry.signed) + "\n");
            }
        }
        if lines.is_empty() && !is_rotated {
            return Ok(false);
        }
        self.events = log.to_vec();
        self.keep_only(roster);
        // After a key event a new file is better, since it holds no void certificates.
        if !is_rotated || self.rewrite().is_err() {
            self.append(&lines);
        }
        self.prepare().map(|()| true)
    }

    fn header(&self) -> &'static str {
        HEADERS[usize::from(!self.events.is_empty())]
    }

    /// Writes `lines` over the padding. If that fails, the file is left to be written anew.
    fn append(&mut self, lines: &str) {
        if let Some((start, end)) = self.room.take()
            && start + lines.len() <= end
        {
            let written = File::options().write(true).open(&self.path).and_then(|file| {
                file.write_all_at(self.header().as_bytes(), 0)?;
                file.write_all_at(lines.as_bytes(), start as u64)?;
                file.sync_data()
            });
            self.room = written.ok().map(|()| (start + lines.len(), end));
        }
    }

    /// Writes the file anew if it is missing, damaged or full.
    pub(crate) fn prepare(&mut self) -> io::Result<()> {
        if self.is_ready() { Ok(()) } else { self.rewrite() }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let (header, events) = (self.header().to_owned(), self.events.iter().map(event_line));
        let lines =
            [header].into_iter().chain(events).chain(self.certificates.values().map(encode));
        let text: String = lines.map(|line| line + "\n").collect();
        let (start, end) = (text.len(), (text.len() + BLOCK / 2).next_multiple_of(BLOCK));
        // Skip the `fsync` for an empty ledger, since a crash would lose nothing.
        let is_empty = self.events.is_empty() && self.certificates.is_empty();
        let mode = if is_empty { Mode::ReplaceUnsynced } else { Mode::Replace };
        files::write(&self.path, &(text + &"\n".repeat(end - start)), Access::Everyone, mode)
            .map_err(io::Error::other)?;
        self.room = Some((start, end));
        Ok(())
    }
}
