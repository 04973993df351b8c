//! Reads and writes srp's TOML files. Each begins with its format and version.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::tidy::tidy;
use crate::suggest::hint;

/// The most lines, keys and values in a `Document`, counted by their separators. The parser takes
/// hundreds of bytes for each, so a limit on the file's size alone would not bound its memory.
const MAX_ITEMS: usize = 250_000;

/// Why a file's text is not a valid document of the expected kind.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct DocumentError {
    /// The line at fault, counted from 1, if known.
    pub line: Option<usize>,
    /// A message for the operator.
    pub cause: String,
}

impl DocumentError {
    /// An error that belongs to no particular line.
    pub fn new(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    /// Parses TOML, after undoing common damage from copying and pasting. An error gives the line's
    /// number but does not quote the line, which may hold a secret.
    pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Self> {
        let text = &tidy(text);
        toml::from_str(text).map_err(|error| {
            let mut cause = error.message().replace(char::is_control, " ");
            let line_of = |offset| text.bytes().take(offset).filter(|b| *b == b'\n').count() + 1;
            let (last, mut line) =
                (line_of(text.trim_end().len()), error.span().map(|span| line_of(span.start)));
            let mut words = cause.split('`').skip(1).step_by(2);
            if cause.starts_with("unknown ")
                && let Some(typed) = words.next()
            {
                let hint = hint(typed, words);
                cause = cause.replacen(&format!("`{typed}`"), &format!("`{typed}`{hint}"), 1);
            } else if cause.starts_with("missing field")
                && error.span().is_none_or(|span| span.start == 0)
            {
                line = Some(last);
            }
            if line >= Some(last)
                && !cause.starts_with("unknown ")
                && (cause.starts_with("missing") || !text.ends_with('\n'))
            {
                cause += ": the file ends here, and may have been cut off";
            }
            Self { line, cause }
        })
    }
}

/// A TOML file that starts with its `format` and `version`.
pub trait Document: Serialize + DeserializeOwned {
    /// The value of the file's `format` key.
    const FORMAT: &str;
    /// The highest value of the file's `version` key that this release reads.
    const VERSION: u32 = 1;
    /// The size limit of the file, in bytes.
    const MAX_BYTES: u64 = 64 << 10;
    /// The comment at the top of the file.
    const PREAMBLE: &str;

    /// The version to write: the lowest whose readers understand all that the file holds.
    fn version(&self) -> u32 {
        Self::VERSION
    }

    /// The file's whole text: preamble, format, version and fields.
    fn to_text(&self) -> String {
        let body = toml::to_string(self).expect("documents are tables of strings and integers");
        let (format, version) = (Self::FORMAT, self.version());
        format!("# {}\nformat = \"{format}\"\nversion = {version}\n{body}", Self::PREAMBLE)
    }

    /// Whether the text claims to be a file of this kind, even if it is damaged further on.
    fn is_format_of(text: &str) -> bool {
        let line = format!("format = \"{}\"", Self::FORMAT);
        let start: Vec<_> = text.lines().take(50).collect();
        tidy(&start.join("\n")).lines().any(|found| found == line)
    }

    /// Parses a file's text. Fails if the text is damaged, or has another format or version.
    fn from_text(text: &str) -> Result<Self, DocumentError> {
        if text.bytes().filter(|byte| b"\n,.=[{".contains(byte)).count() > MAX_ITEMS {
            return Err(DocumentError::new(format!(
                "it is too large: it has over {MAX_ITEMS} items"
            )));
        }
        let table: toml::Table = DocumentError::parse(text)?;
        let expected = Header::of::<Self>();
        let found = Header::deserialize(table).map_err(|_| {
            let cause =
                format!("not an {} file, or cut off: no format and version", expected.format);
            DocumentError { line: Some(text.trim_end().lines().count().max(1)), cause }
        })?;
        if found.format != expected.format {
            let (found, expected) = (found.format, expected.format);
            return Err(DocumentError::new(format!("its format is {found:?}, not {expected:?}")));
        }
        if !(1..=expected.version).contains(&found.version) {
            return Err(DocumentError::new(format!(
                "it has version {}, and this release reads version {}: upgrade srp",
                found.version, expected.version
            )));
        }
        DocumentError::parse(text)
    }
}

#[derive(Deserialize)]
struct Header {
    format: String,
    version: u32,
}

impl Header {
    fn of<D: Document>() -> Self {
        Self { format: D::FORMAT.to_owned(), version: D::VERSION }
    }
}

/// Serde adapter that writes a binary value as base64.
pub(crate) mod base64 {
    use data_encoding::BASE64;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::codec::Codec;

    pub(crate) fn serialize<T: Codec, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&BASE64.encode(&value.to_bytes()))
    }

    pub(crate) fn deserialize<'de, T: Codec, D: Deserializer<'de>>(
        input: D,
    ) -> Result<T, D::Error> {
        let text: String = String::deserialize(input)?.split_whitespace().collect();
        let bytes = BASE64.decode(text.as_bytes()).ok();
        bytes
            .and_then(|bytes| T::from_bytes(&bytes).ok())
            .ok_or_else(|| D::Error::custom("this value is damaged or cut off"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::{PublicKeyFile, SecretKey, SecretKeyFile};

    fn secret_text() -> String {
        SecretKeyFile { secret_key: SecretKey::from_seed([9; 32]) }.to_text()
    }

    fn refusal<D: Document>(text: &str) -> String {
        D::from_text(text).err().expect("must be refused").to_string()
    }

    #[test]
    fn another_format_or_version_is_named() {
        assert_eq!(
            refusal::<PublicKeyFile>(&secret_text()),
            r#"its format is "srp-secret-key", not "srp-public-key""#
        );
        let later = secret_text().replace("version = 1", "version = 2");
        assert!(refusal::<SecretKeyFile>(&later).contains("upgrade srp"));
        assert!(refusal::<SecretKeyFile>("").contains("not an srp-secret-key file"));
    }

    #[test]
    fn a_file_of_very_many_items_is_refused_before_it_is_parsed() {
        let many = format!("{}a = [{}]", secret_text(), "[],".repeat(MAX_ITEMS));
        assert!(refusal::<SecretKeyFile>(&many).contains("too large"));
    }

    #[test]
    fn a_damaged_secret_is_located_but_not_shown() {
        let text = secret_text();
        for damaged in [text.replacen("CQkJ", "", 1), text[..text.len() - 9].to_owned()] {
            let message = refusal::<SecretKeyFile>(&damaged);
            assert!(message.starts_with("line 4: ") && !message.contains("CQkJ"), "{message}");
        }
    }
}
