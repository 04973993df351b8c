//! Reads JSON files, with errors that give the place and suggest the key that was meant.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use srp_proto::identity::DocumentError;
use srp_proto::internal::hint;

use crate::spec::Trace;

const FENCE: &str = "```";

/// Whether the text is meant as a JSON object, even if a comment or a code fence comes first.
pub(crate) fn is_object(text: &str) -> bool {
    let is_preamble =
        |line: &str| line.is_empty() || line.starts_with("//") || line.starts_with(FENCE);
    text.lines()
        .map(str::trim)
        .find(|line| !is_preamble(line))
        .is_some_and(|line| line.starts_with('{'))
}

/// Removes the Markdown code fence around text copied from a page. Lines keep their numbers.
fn unfenced(text: &str) -> &str {
    let inside = text.strip_prefix(FENCE).and_then(|rest| rest.trim_end().strip_suffix(FENCE));
    inside.map_or(text, |inside| inside.trim_start_matches(char::is_alphanumeric))
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, DocumentError> {
    if text.trim().is_empty() {
        return Err(DocumentError::new("it is empty"));
    }
    serde_json::from_str(unfenced(text)).map_err(|error| {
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
        cause = cause.replace("expected f64", "expected a number");
        if error.is_syntax() && cause.contains("expected value") {
            cause += ": JSON has no comments, NaN, Infinity or unquoted text";
        } else if error.is_eof() {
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
    parse(text).map_err(|error| match parse(text) {
        Ok(Header { version }) => {
            Trace::check_version(version).map_or_else(DocumentError::new, |()| error)
        }
        Err(_) => error,
    })
}
