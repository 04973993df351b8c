//! Reads JSON files, with errors that give the place and suggest the key that was meant.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use srp_proto::identity::DocumentError;
use srp_proto::internal::hint;

use crate::spec::Trace;

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    serde_json::from_str(text).map_err(|error| {
        // The message can quote the file, which must not be able to drive the terminal.
        let mut cause = error.to_string().replace(char::is_control, " ");
        // serde's form is "unknown field `typed`, expected one of `known`, `known`".
        if let Some((_, rest)) = cause.split_once("unknown ")
            && let mut quoted = rest.split('`').skip(1).step_by(2)
            && let Some(typed) = quoted.next()
        {
            let suggestion = hint(typed, quoted);
            cause = cause.replacen(&format!("`{typed}`"), &format!("`{typed}`{suggestion}"), 1);
        }
        if error.is_eof() {
            cause += ": the file ends here, and may have been cut off";
        }
        DocumentError::new(cause)
    })
}

/// Reads the input of `srpsim check`. An unknown key is an error.
pub fn parse_trace(text: &str) -> Result<Trace, DocumentError> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    // Another version may have other keys, so its version is the error to report.
    parse(text).map_err(|error| match serde_json::from_str(text) {
        Ok(Header { version }) => {
            Trace::check_version(version).map_or_else(DocumentError::new, |()| error)
        }
        Err(_) => error,
    })
}
