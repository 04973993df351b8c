//! The recovery key, a secret that is kept on paper.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;

use super::authority::{key_pair, public_key};
use super::sha256;

/// The secret from which the recovery key is derived. It is written as 32 characters of base32, in
/// groups of four.
pub struct RecoveryKey([u8; 20]);

impl RecoveryKey {
    /// Uses `secret` as the key, so it must be random and secret.
    pub fn from_secret(secret: [u8; 20]) -> Self {
        Self(secret)
    }

    /// The seed of the Ed25519 key.
    pub(super) fn seed(&self) -> [u8; 32] {
        sha256(&[b"srp recovery key", &self.0])
    }

    pub(super) fn public(&self) -> [u8; 32] {
        public_key(&key_pair(&self.seed()))
    }
}

impl fmt::Display for RecoveryKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = BASE32_NOPAD.encode(&self.0);
        let groups = Vec::from_iter(text.as_bytes().chunks(4).map(String::from_utf8_lossy));
        f.write_str(&groups.join("-"))
    }
}

/// Ignores letter case, spaces and punctuation. Base32 has no 0, 1 or 8, so those are read as the
/// letters that they resemble. The error does not quote the text.
impl FromStr for RecoveryKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let letters = text.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| match byte {
            b'0' => b'O',
            b'1' => b'I',
            b'8' => b'B',
            other => other.to_ascii_uppercase(),
        });
        let letters: Vec<u8> = letters.collect();
        let secret = BASE32_NOPAD.decode(&letters).ok().and_then(|bytes| bytes.try_into().ok());
        secret.map(Self).ok_or_else(|| {
            let count = letters.len();
            format!("a recovery key has 32 letters and digits, none a 9, and this has {count}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_reads_back_as_people_type_it() {
        let printed = "OIBA-AAAA-2345-67ZZ-ABCD-EFGH-IJKL-MNOP";
        let typed = "018a aaaa\r\n2345–67zz abcdefgh.ijkl mnop\n";
        assert_eq!(typed.parse::<RecoveryKey>().unwrap().to_string(), printed);
        assert!(printed[1..].parse::<RecoveryKey>().err().unwrap().ends_with("has 31"));
    }
}
