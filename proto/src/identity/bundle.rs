//! The file that `srpctl enroll` writes and `srpctl join` reads.

use serde::{Deserialize, Serialize};

use super::document::base64;
use super::{
    Channel, Country, Document, MemberFile, Network, RadioMode, SecretKey, SignedCertificate, Ssid,
};

/// Everything that a machine needs to join a network.
///
/// The secret key is written first, so that a truncated bundle cannot be mistaken for a complete
/// bundle that has no secret key.
#[derive(Serialize, Deserialize)]
pub struct Bundle {
    /// Absent if the member generated its own key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<Enclosed>,
    #[serde(with = "base64")]
    pub certificate: SignedCertificate,
    pub channel: Channel,
    pub ssid: Ssid,
    #[serde(default, skip_serializing_if = "RadioMode::is_default")]
    pub mode: RadioMode,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub country: Option<Country>,
    pub network: Network,
}

impl Bundle {
    /// The part of the bundle that is stored as the member's certificate.
    pub fn member_file(&self) -> MemberFile {
        MemberFile { certificate: self.certificate.clone(), network: self.network.clone() }
    }
}

/// A secret key inside a [`Bundle`], written as base64.
#[derive(Serialize, Deserialize)]
pub struct Enclosed(#[serde(with = "base64")] pub SecretKey);

impl Document for Bundle {
    const FORMAT: &str = "srp-bundle";
    const PREAMBLE: &str =
        "For `srpctl join`. If it has a secret_key, keep it private and delete it after use.";
}
