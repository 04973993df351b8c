//! The one file that takes a machine into a network.

use serde::{Deserialize, Serialize};

use super::document::base64;
use super::{Channel, Document, Network, SecretKey, SignedCertificate, Ssid};

/// The secret is written first, so a bundle that was cut short cannot pass for one without it.
#[derive(Serialize, Deserialize)]
pub struct Bundle {
    /// Absent when the member made its own key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<Enclosed>,
    #[serde(with = "base64")]
    pub certificate: SignedCertificate,
    pub channel: Channel,
    pub ssid: Ssid,
    pub network: Network,
}

#[derive(Serialize, Deserialize)]
pub struct Enclosed(#[serde(with = "base64")] pub SecretKey);

impl Document for Bundle {
    const FORMAT: &str = "srp-bundle";
    const PREAMBLE: &str =
        "For `srpctl join`. If it has a secret_key, keep it private and delete it after use.";
}
