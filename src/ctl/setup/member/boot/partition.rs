//! The files on a boot partition. It is a FAT file system that was last written by a desktop
//! computer, and it may be mounted read-only.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use nix::sys::statvfs::{FsFlags, statvfs};
use srp_proto::identity::{Bundle, Document, sha256};

use crate::ctl::setup::service::run;
use crate::linux::files;
use crate::linux::files::FileError;

pub(super) const RESULT_FILE: &str = "srp-result.txt";

/// A file that is named like a bundle.
pub(super) struct Found {
    pub path: PathBuf,
    /// Equal for two copies of one bundle, however each was saved.
    pub digest: String,
    /// The file is empty or has a run of zeros, as it does if `erase` was interrupted.
    pub is_overwritten: bool,
}

/// Whether a file is meant as a bundle: `x.srp` in any letter case, also with an ending that an
/// editor added, as in `x.srp.txt`. Hidden files, such as macOS's `._x.srp`, are not.
fn is_named_like_a_bundle(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let mut endings = name.split('.').skip(1);
    !name.starts_with('.') && endings.any(|ending| ending.trim_end_matches(['~', ' ']) == "srp")
}

/// The bundles in `folder`, sorted by name.
pub(super) fn bundles(folder: &Path) -> Result<Vec<Found>, FileError> {
    let entries = fs::read_dir(folder).map_err(|error| FileError::Read(folder.into(), error))?;
    let files = entries.flatten().filter(|entry| entry.file_type().is_ok_and(|it| it.is_file()));
    let mut paths = Vec::from_iter(files.map(|entry| entry.path()));
    paths.retain(|path| is_named_like_a_bundle(path));
    paths.sort();
    Ok(paths.into_iter().map(Found::read).collect())
}

/// The bundles that macOS, Windows or a Linux desktop has moved to the partition's trash.
pub(super) fn bundles_in_trash(folder: &Path) -> Vec<PathBuf> {
    let children = |folder: &Path| {
        Vec::from_iter(fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()))
    };
    let mut level = children(folder);
    level.retain(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        name.starts_with(".trash") || name == "$recycle.bin"
    });
    let mut found = Vec::new();
    for _ in 0..2 {
        level = level.iter().flat_map(|folder| children(folder)).collect();
        let is_bundle = |path: &&PathBuf| path.is_file() && files::load::<Bundle>(path).is_ok();
        found.extend(level.iter().filter(is_bundle).cloned());
    }
    found
}

impl Found {
    /// A file that cannot be read is still found. Loading it as a bundle reports the cause.
    fn read(path: PathBuf) -> Self {
        let mut bytes = Vec::new();
        let read = File::open(&path)
            .and_then(|file| file.take(Bundle::MAX_BYTES + 1).read_to_end(&mut bytes));
        let is_overwritten =
            read.is_ok() && (bytes.is_empty() || bytes.windows(16).any(|run| run == [0; 16]));
        let content = files::load::<Bundle>(&path).map_or(bytes, |it| it.to_text().into_bytes());
        Self { digest: HEXLOWER.encode(&sha256::<32>(&[&content])), is_overwritten, path }
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("."))
    }

    /// Overwrites the file in place and then deletes it, since deleting alone leaves the data for
    /// any undelete tool. Also deletes the file in which macOS kept its attributes.
    pub(super) fn erase(&self) -> Result<(), FileError> {
        let _writable = Writable::new(self.folder());
        let attempt = || {
            let mut file = File::options().write(true).open(&self.path)?;
            io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
            file.sync_all()?;
            // An open file would keep its clusters until after the folder has been flushed.
            drop(file);
            let mut attributes = std::ffi::OsString::from("._");
            attributes.push(self.path.file_name().unwrap_or_default());
            let _ = fs::remove_file(self.path.with_file_name(attributes));
            fs::remove_file(&self.path)?;
            File::open(self.folder())?.sync_all()
        };
        attempt().map_err(|error| FileError::Write(self.path.clone(), error))
    }
}

/// Writes the result file in each folder, and returns whether that worked. A failure is only a
/// warning, because a machine that cannot report should still join.
pub(super) fn write_result(folders: &[PathBuf], text: &str) -> bool {
    let write = |folder: &PathBuf| {
        let _writable = Writable::new(folder);
        let path = folder.join(RESULT_FILE);
        write_in_place(&path, text)
            .and_then(|()| File::open(folder)?.sync_all())
            .map_err(|error| FileError::Write(path, error))
    };
    let errors = Vec::from_iter(folders.iter().filter_map(|folder| write(folder).err()));
    errors.iter().for_each(crate::output::warn);
    errors.is_empty()
}

/// Writes a file without freeing any of its clusters, and pads it with spaces if it was longer.
///
/// FAT has no journal. Renaming over a file or truncating it frees its clusters, and a power cut can
/// then leave its directory entry pointing at clusters that another file will get.
fn write_in_place(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    let line = format!("{text}\n");
    let length = file.metadata()?.len().max(line.len() as u64);
    io::copy(&mut line.as_bytes().chain(io::repeat(b' ')).take(length), &mut file)?;
    file.sync_all()
}

/// Keeps a partition that was mounted read-only writable, until this value is dropped.
struct Writable<'a>(&'a Path);

impl<'a> Writable<'a> {
    /// `None` if the partition is writable already, or cannot be made so.
    fn new(folder: &'a Path) -> Option<Self> {
        let read_only = statvfs(folder).ok()?.flags().contains(FsFlags::ST_RDONLY);
        (read_only && remount(folder, "remount,rw")).then(|| Self(folder))
    }
}

impl Drop for Writable<'_> {
    fn drop(&mut self) {
        remount(self.0, "remount,ro");
    }
}

fn remount(folder: &Path, options: &str) -> bool {
    run("mount", &["--options", options, "--target", &folder.to_string_lossy()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn erasing_overwrites_the_data_and_takes_the_attributes_along() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        for name in ["a.srp", "._a.srp", "config.txt"] {
            fs::write(path(name), [b'x'; 700]).unwrap();
        }
        fs::hard_link(path("a.srp"), path("same-blocks")).unwrap();
        let [found] = &bundles(folder.path()).unwrap()[..] else { panic!("not one bundle") };
        assert!(!found.is_overwritten);
        found.erase().unwrap();
        assert_eq!(fs::read(path("same-blocks")).unwrap(), [0; 700]);
        assert_eq!(
            ["a.srp", "._a.srp", "config.txt"].map(|it| path(it).exists()),
            [false, false, true]
        );
    }

    #[test]
    fn a_shorter_result_replaces_all_of_a_longer_one_in_the_same_blocks() {
        let folder = tempfile::tempdir().unwrap();
        let (folders, link) = ([folder.path().to_owned()], folder.path().join("same-blocks"));
        assert!(write_result(&folders, "NOT FINISHED"));
        fs::hard_link(folder.path().join(RESULT_FILE), &link).unwrap();
        assert!(write_result(&folders, "JOINED"));
        assert_eq!(fs::read_to_string(link).unwrap(), "JOINED\n      ");
    }

    #[test]
    fn a_file_with_only_one_sector_overwritten_is_recognised() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("a.srp"), [[b'x'; 512], [0; 512]].concat()).unwrap();
        assert!(bundles(folder.path()).unwrap()[0].is_overwritten);
    }
}
