//! The member's configuration folder. A file that is replaced there is kept under a new name.

use std::fs;
use std::path::{Path, PathBuf};

use srp_proto::identity::{SecretKey, SecretKeyFile};

use crate::ctl::setup::service;
use crate::daemon::config::{CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceName, KEY_FILE};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};

/// The key from `keygen --new`. It replaces `KEY_FILE` when `join` gets a certificate for it.
pub(super) const NEW_KEY_FILE: &str = "member.key.new";

/// Whether the systemd service is installed and reads its configuration from `folder`.
pub(super) fn has_service(folder: &Path) -> bool {
    folder == Path::new(DEFAULT_FOLDER) && service::is_installed()
}

/// The interfaces that the configuration names now.
pub(super) fn configured(folder: &Path) -> Vec<InterfaceName> {
    let interfaces = Config::load(&folder.join(CONFIG_FILE)).map(|config| config.interfaces);
    interfaces.unwrap_or_default().into_iter().map(|interface| interface.name).collect()
}

/// The secret keys other than the one in use: the new key, and the keys that have been replaced.
pub(super) fn spare_keys(folder: &Path) -> Vec<SecretKey> {
    let prefix = format!("{KEY_FILE}.");
    (fs::read_dir(folder).into_iter().flatten().flatten())
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix))
        .filter_map(|entry| Some(files::load::<SecretKeyFile>(&entry.path()).ok()?.secret_key))
        .collect()
}

/// `path` with the first of `.old1`, `.old2` and so on that is free.
pub(super) fn unused_name(path: &Path) -> PathBuf {
    let numbered = |number: u32| {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".old{number}"));
        PathBuf::from(name)
    };
    (1..u32::MAX).map(numbered).find(|name| !name.exists()).unwrap_or_default()
}

/// Writes `path`. If the file had different content, keeps a copy under a new name and returns that
/// name.
pub(super) fn replace_keeping_old(
    path: &Path,
    content: &str,
    access: Access,
) -> Result<Option<PathBuf>, FileError> {
    let mut kept = None;
    let limit = files::SMALL + content.len() as u64;
    if path.exists() && !files::read_text(path, limit).is_ok_and(|old| old == content) {
        let free = unused_name(path);
        (fs::copy(path, &free).and_then(|_| fs::File::open(&free)?.sync_all()))
            .map_err(|error| FileError::Write(free.clone(), error))?;
        kept = Some(free);
    }
    files::write(path, content, access, Mode::Replace)?;
    Ok(kept)
}
