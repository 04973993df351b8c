//! Where the programs under test and the labs' files are.

use std::path::PathBuf;
use std::sync::OnceLock;

/// The prefix of the name of each lab's temporary folder.
pub(crate) const FOLDER_PREFIX: &str = "srp-lab-";

/// The folder given with `--programs`, from which to take `srpd`, `srpctl` and `srpsim`.
pub(crate) static SRP_PROGRAMS: OnceLock<PathBuf> = OnceLock::new();

/// The path of one of this project's programs. By default they are in the same folder as `hwtests`.
pub(crate) fn program(name: &str) -> PathBuf {
    if let Some(folder) = SRP_PROGRAMS.get().filter(|_| name.starts_with("srp")) {
        return folder.join(name);
    }
    std::env::current_exe().unwrap_or_default().with_file_name(name)
}
