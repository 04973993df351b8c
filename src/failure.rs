//! How a program ends when it cannot do its job: a message for standard error and an exit code.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

use crate::linux::files::FileError;

/// The exit codes. Those above 2 are from sysexits.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Usage = 2,
    Unavailable = 69,
    Permission = 77,
    Configuration = 78,
    #[serde(other)]
    Failed = 1,
}

#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Failure {
    pub kind: Kind,
    /// Names the cause and the next step.
    pub message: String,
}

impl Failure {
    pub fn new(kind: Kind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// `doing` completes "cannot …".
    pub fn system(doing: impl AsRef<str>, error: impl Into<crate::linux::Error>) -> Self {
        let (doing, error) = (doing.as_ref(), error.into());
        if io::Error::from(error.errno).kind() == ErrorKind::PermissionDenied {
            Self::new(Kind::Permission, format!("cannot {doing}: {error}: run it as root"))
        } else {
            Self::new(Kind::Failed, format!("cannot {doing}: {error}"))
        }
    }

    /// Adds the next step to a cause.
    pub fn advise(self, advice: &str) -> Self {
        Self { message: format!("{}: {advice}", self.message), ..self }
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

/// Ends a program's `main`.
pub fn finish(program: &str, outcome: Result<(), Failure>) -> ExitCode {
    use io::Write;
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "{program}: {failure}");
    ExitCode::from(failure.kind as u8)
}
