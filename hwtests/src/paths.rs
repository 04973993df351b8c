//! Where the programs under test and the labs' files are.

use std::path::PathBuf;
use std::sync::OnceLock;

/// What the name of each lab's temporary folder starts with.
pub(crate) const FOLDER_PREFIX: &str = "srp-lab-";

/// Another folder to take `srpd`, `srpctl` and `srpsim` from.
pub(crate) static SRP_PROGRAMS: OnceLock<PathBuf> = OnceLock::new();

/// The programs are built side by side with this one.
pub(crate) fn program(name: &str) -> PathBuf {
    if let Some(folder) = SRP_PROGRAMS.get().filter(|_| name.starts_with("srp")) {
        return folder.join(name);
    }
    std::env::current_exe().unwrap_or_default().with_file_name(name)
}
