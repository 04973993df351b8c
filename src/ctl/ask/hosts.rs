//! `srpctl hosts`: the members' names and addresses in the format of /etc/hosts.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::fetch;
use crate::control::{MemberEntry, Request, Status};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};
use crate::output::{Report, table};

/// Large enough for a hosts file that also blocks advertising.
const MAX_BYTES: u64 = 64 << 20;
const BEGIN: &str = "# Begin srp members. `srpctl hosts --write` replaces these lines.";
const END: &str = "# End srp members.";

#[derive(Args)]
pub(crate) struct Hosts {
    /// Keep the lines in this file, so that `ssh NAME` works
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "/etc/hosts")]
    write: Option<PathBuf>,
    /// Take them out of this file again
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "/etc/hosts")]
    #[arg(conflicts_with = "write")]
    remove: Option<PathBuf>,
}

/// The hosts lines for `members`. A member whose short name is in `taken`, because the file already
/// uses that name, or means something else to resolvers, gets only its `NAME.NETWORK.internal` name.
fn lines(members: &[MemberEntry], network: &str, taken: &BTreeSet<String>) -> String {
    table(members.iter().flat_map(|member| {
        let is_usable = !member.name.is_reserved() && !member.name.reads_as_address();
        let short = Some(member.name.to_string()).filter(|name| is_usable && !taken.contains(name));
        let names = [format!("{}.{network}.internal", member.name), short.unwrap_or_default()];
        [member.address.to_string(), member.address6.to_string()]
            .map(|address| [address, names[0].clone(), names[1].clone()])
    }))
}

/// Reads the file as it is, since it is written back.
fn read_hosts(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    let length = fs::File::open(path)?.take(MAX_BYTES + 1).read_to_string(&mut text)?;
    let too_large = format!("it is too large: srpctl edits at most {} MiB", MAX_BYTES >> 20);
    (length as u64 <= MAX_BYTES).then_some(text).ok_or(io::Error::other(too_large))
}

/// Replaces the lines from `BEGIN` to `END` in a hosts file. `ours` is given the host names in the
/// rest of the file, and returns the new lines.
fn rewrite(path: &Path, ours: impl FnOnce(&BTreeSet<String>) -> String) -> Result<(), Failure> {
    let path = &fs::canonicalize(path).unwrap_or(path.into());
    let old = match read_hosts(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        other => other.map_err(|error| FileError::Read(path.into(), error))?,
    };
    let (before, after) = match old.split_once(BEGIN) {
        None => (old.as_str(), ""),
        Some((before, rest)) => {
            let cause = format!("{path:?} lacks the line {END:?}: put it back after srp's lines");
            let (_, after) =
                rest.split_once(END).ok_or(Failure::new(Kind::Configuration, cause))?;
            (before, after.split_once('\n').map_or("", |(_, after)| after))
        }
    };
    let entries = before.lines().chain(after.lines()).filter_map(|line| line.split('#').next());
    let names = entries.flat_map(|entry| entry.split_whitespace().skip(1).map(str::to_lowercase));
    let gap = if before.is_empty() || before.ends_with('\n') { "" } else { "\n" };
    let new = match ours(&names.collect()) {
        ours if ours.is_empty() => format!("{before}{after}"),
        ours => format!("{before}{gap}{BEGIN}\n{ours}{END}\n{after}"),
    };
    if new != old {
        files::write(path, &new, Access::Everyone, Mode::Replace)?;
    }
    Ok(())
}

impl Hosts {
    pub(crate) fn run(self, socket: &Path) -> Result<Report, Failure> {
        if let Some(path) = &self.remove {
            rewrite(path, |_| String::new())?;
            return Ok(Report { text: format!("{path:?} names no members."), json: json!([]) });
        }
        let Status { network, .. } = fetch(socket, Request::Status)?;
        let mut members: Vec<MemberEntry> = fetch(socket, Request::Members)?;
        members.retain(|member| !member.revoked);
        let lines = |taken: &_| lines(&members, network.as_str(), taken);
        let text = match &self.write {
            None => lines(&BTreeSet::new()),
            Some(path) => rewrite(path, lines)
                .map(|()| format!("{path:?} names {} members.", members.len()))?,
        };
        Ok(Report { text, json: json!(members) })
    }
}
