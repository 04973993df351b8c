//! How a program ends when it cannot do its job: a message for standard error and an exit code.

use serde::{Deserialize, Serialize};

/// The exit codes. Those above 2 are from sysexits.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Usage = 2,
    Unavailable = 69,
    Permission = 77,
    Configuration = 78,
    #[serde(other)]
    Failed = 1,
}

#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub(crate) struct Failure {
    pub kind: Kind,
    /// States the cause, and what the user should do next.
    pub message: String,
}

impl Failure {
    pub(crate) fn new(kind: Kind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// Appends advice on what to do next to the message.
    pub(crate) fn advise(self, advice: &str) -> Self {
        Self { message: format!("{}: {advice}", self.message), ..self }
    }
}
