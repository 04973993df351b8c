//! How a program ends when it cannot do its job: a message for standard error and an exit code.

use serde::{Deserialize, Serialize};
use srp_proto::Refusal;
use srp_proto::identity::{KeyLog, Network};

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

    pub(crate) fn failed(message: impl ToString) -> Self {
        Self::new(Kind::Failed, message)
    }

    /// Why a node with this key log refuses a file that is being published.
    pub(crate) fn unpublished(refusal: Refusal, network: &Network, log: &KeyLog) -> Self {
        let unsigned = format!("the file is not signed by the authority of {}", network.name);
        let next = match log.pin() {
            Some(_) => {
                "with your recovery key, run `srpctl catch-up --keys-only --recovery FILE` \
                        and `srpctl rotate --recovery FILE`"
            }
            None => "no recovery key is pinned, so only a new bundle takes this member back",
        };
        match refusal {
            Refusal::RivalKeyEvent | Refusal::OutrankedKeyEvent => Self::failed(format!(
                "this node has taken another change of the authority's keys in place of the \
                 file's. If you made that one, use the folder that made it. If a thief did, or the \
                 folder is lost: {next}"
            )),
            Refusal::RosterFull | Refusal::KeyLogFull => Self::failed(format!(
                "srpd has no room for it ({}): if a thief has filled the roster, `srpctl rotate` \
                 empties it",
                refusal.name()
            )),
            _ if log.last_rotation().is_some() => Self::new(
                Kind::Configuration,
                format!("{unsigned}, whose key has been rotated: make it with the present key"),
            ),
            _ => Self::new(Kind::Configuration, format!("{unsigned}: make it with that authority")),
        }
    }

    /// Appends advice on what to do next to the message.
    pub(crate) fn advise(self, advice: &str) -> Self {
        Self { message: format!("{}: {advice}", self.message), ..self }
    }
}
