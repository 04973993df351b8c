//! Converts system and file errors to a `Failure`, and a `Failure` to a program's exit code.

use std::io::{
    ErrorKind, {self},
};
use std::process::ExitCode;

use super::files::FileError;
use crate::failure::{Failure, Kind};

impl Failure {
    /// A failed system call. `doing` names the operation, and completes the phrase "cannot …".
    pub(crate) fn system(doing: impl AsRef<str>, error: impl Into<super::Error>) -> Self {
        let (doing, error) = (doing.as_ref(), error.into());
        if io::Error::from(error.errno).kind() == ErrorKind::PermissionDenied {
            Self::new(Kind::Permission, format!("cannot {doing}: {error}: run it as root"))
        } else {
            Self::new(Kind::Failed, format!("cannot {doing}: {error}"))
        }
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        match (&error, error.kind()) {
            (_, ErrorKind::PermissionDenied) => {
                Self::new(Kind::Permission, error).advise("run it as root, or as the file's owner")
            }
            (FileError::Write(..), _) => Self::new(Kind::Failed, error),
            _ => Self::new(Kind::Configuration, error),
        }
    }
}

/// Prints any failure to standard error, and returns the exit code for a program's `main`.
pub(crate) fn finish(program: &str, outcome: Result<(), Failure>) -> ExitCode {
    use io::Write;
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "{program}: {failure}");
    ExitCode::from(failure.kind as u8)
}
