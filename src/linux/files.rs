//! Reads text files in whichever encoding an editor saved them, and writes files atomically.

use std::fs::{
    File, Permissions, {self},
};
use std::io::{
    Read, Write, {self},
};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use srp_proto::identity::{Document, DocumentError};

/// The size limit, in bytes, for a file of settings or keys.
pub(crate) const SMALL: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, io::Error),
    #[error("cannot write {0:?}: {1}")]
    Write(PathBuf, io::Error),
    #[error("{0:?}: {1}")]
    Content(PathBuf, DocumentError),
}

impl FileError {
    pub(crate) fn kind(&self) -> io::ErrorKind {
        match self {
            Self::Read(_, error) | Self::Write(_, error) => error.kind(),
            Self::Content(..) => io::ErrorKind::InvalidData,
        }
    }
}

/// Who may read a file that we write.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Owner = 0o600,
    Everyone = 0o644,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Fails if the file exists.
    Create,
    Replace,
    /// Replaces the file without `fsync`, for a file whose content is of no use after a reboot.
    ReplaceUnsynced,
}

/// Opens `path`, or else the one file whose name differs only in letter case. A file copied through
/// a FAT partition may have its name in capitals.
fn open_in_any_case(path: &Path) -> io::Result<File> {
    let missing = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => error,
        other => return other,
    };
    let entries = fs::read_dir(folder_of(path)).into_iter().flatten().flatten();
    let name = path.file_name().unwrap_or_default();
    match &entries.filter(|entry| entry.file_name().eq_ignore_ascii_case(name)).collect::<Vec<_>>()
        [..]
    {
        [] => Err(missing),
        [only] => File::open(only.path()),
        _ => Err(io::Error::other("several files have that name in other letter cases: keep one")),
    }
}

/// Whether the path is `-`, which stands for standard input or output.
pub(crate) fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Reads a text file of at most `limit` bytes. Parsing takes many times a file's size in memory, so
/// every kind of file has a limit.
pub(crate) fn read_text(path: &Path, limit: u64) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    let read = if is_standard_stream(path) {
        io::stdin().take(limit + 1).read_to_end(&mut bytes)
    } else {
        open_in_any_case(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    read.map_err(|error| FileError::Read(path.into(), error))?;
    let text = if bytes.len() as u64 > limit {
        let limit = match limit >> 20 {
            0 => format!("{} KiB", limit >> 10),
            mebibytes => format!("{mebibytes} MiB"),
        };
        Err(DocumentError::new(format!("it is too large: such a file has at most {limit}")))
    } else {
        decode(&bytes)
    };
    text.map_err(|error| FileError::Content(path.into(), error))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and normalises line ends. Also
/// removes zero-width spaces and replaces no-break spaces, which chat programs put into pasted
/// text.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, DocumentError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks::<2>();
        let units: Vec<u16> = units.iter().copied().map(unit).collect();
        (String::from_utf16(&units).ok().filter(|_| odd.is_empty()))
            .ok_or_else(|| DocumentError::new("this UTF-16 text is damaged or cut off"))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = Some(valid.split(|byte| *byte == b'\n').count());
            DocumentError { line, cause: "this is not UTF-8 text: save the file as UTF-8".into() }
        })?,
    };
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.replace(['\u{feff}', '\u{200b}'], "").replace('\u{a0}', " "))
}

pub(crate) fn load<D: Document>(path: &Path) -> Result<D, FileError> {
    D::from_text(&read_text(path, D::MAX_BYTES)?)
        .map_err(|error| FileError::Content(path.into(), error))
}

/// `None` if there is no such file.
pub(crate) fn load_if_present<D: Document>(path: &Path) -> Result<Option<D>, FileError> {
    match load(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Writes a temporary file beside `path` and renames it, so that a crash leaves either the old file
/// or the new one.
pub(crate) fn write(path: &Path, text: &str, access: Access, mode: Mode) -> Result<(), FileError> {
    let folder = folder_of(path);
    let attempt = || {
        // The rename would replace a device such as /dev/stdout with a regular file.
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        // The folder is opened first, so that the error for a missing folder does not name the
        // temporary file.
        let directory = File::open(folder)?;
        let mut file = tempfile::Builder::new().prefix(".srp").tempfile_in(folder)?;
        file.write_all(text.as_bytes())?;
        // This fails on FAT, which has no modes. That is safe to ignore, because the temporary file
        // was created readable by its owner only.
        let _ = file.as_file().set_permissions(Permissions::from_mode(access as u32));
        let sync =
            |file: &File| if mode == Mode::ReplaceUnsynced { Ok(()) } else { file.sync_all() };
        sync(file.as_file())?;
        if mode == Mode::Create { file.persist_noclobber(path) } else { file.persist(path) }?;
        sync(&directory)
    };
    attempt().map_err(|error| FileError::Write(path.into(), error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_alike_however_it_was_saved() {
        let clean = "# é\na = 1\n";
        let windows = "\u{feff}# é\r\na\u{a0}= 1\u{200b}\r\n";
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        for bytes in [
            windows.as_bytes().to_vec(),
            utf16(windows, u16::to_le_bytes),
            utf16(windows, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            clean.replace('\n', "\r").into_bytes(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), clean);
        }
        assert_eq!(decode(b"a = 1\n# \xe9\n").unwrap_err().line, Some(2));
    }

    #[test]
    fn creating_never_overwrites_and_secrets_are_private() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        write(&path, "first", Access::Owner, Mode::Create).unwrap();
        let error = write(&path, "second", Access::Owner, Mode::Create).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read_text(&path, SMALL).unwrap(), "first");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
