//! The radio settings that a network's members share.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The name of the ad hoc cell: 1 to 32 bytes of text with no control characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Ssid(String);

impl Ssid {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Ssid {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if (1..=32).contains(&text.len()) && !text.contains(char::is_control) {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} is not a valid SSID: use 1 to 32 bytes of printable text"))
        }
    }
}

impl FromStr for Ssid {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_owned().try_into()
    }
}

/// The 802.11 mode in which a radio meets other members. Radios in different modes cannot meet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum RadioMode {
    /// An ad hoc (IBSS) cell
    #[default]
    Adhoc,
    /// An 802.11s mesh point, used as a bare link
    Mesh,
}

impl RadioMode {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// The country whose radio rules apply, as its two-letter ISO 3166 code in capitals.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Country(String);

impl Country {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Country {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().to_ascii_uppercase() {
            code if code == "UK" => Err("the United Kingdom's code is GB".into()),
            code if code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_uppercase()) => {
                Ok(Self(code))
            }
            _ => Err(format!("{text:?} is not a country code: use two letters, such as DE or US")),
        }
    }
}

impl FromStr for Country {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_owned().try_into()
    }
}

/// The number of a 20 MHz Wi-Fi channel in the 2.4 or 5 GHz band.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct Channel(u32);

impl Channel {
    /// The channel's centre frequency.
    pub fn megahertz(self) -> u32 {
        match self.0 {
            14 => 2484,
            number @ ..14 => 2407 + 5 * number,
            number => 5000 + 5 * number,
        }
    }

    pub fn is_5_ghz(self) -> bool {
        self.0 > 14
    }

    /// Whether a radio must watch for radar before it sends here (DFS), which srpd does not do.
    pub fn needs_radar_detection(self) -> bool {
        (52..=144).contains(&self.0)
    }

    /// False for channel 14, which permits only 802.11b rates, and so neither OFDM nor HT.
    pub fn allows_ofdm(self) -> bool {
        self.0 != 14
    }

    /// The channel with this centre frequency, if there is one.
    pub fn from_megahertz(frequency: u32) -> Option<Self> {
        (1..=177).filter_map(|n| Self::try_from(n).ok()).find(|c| c.megahertz() == frequency)
    }
}

impl TryFrom<u32> for Channel {
    type Error = String;

    fn try_from(number: u32) -> Result<Self, String> {
        match (number, number % 4) {
            (1..=14, _) | (36..=64 | 100..=144, 0) | (149..=177, 1) => Ok(Self(number)),
            _ => Err(format!(
                "{number} is not a Wi-Fi channel: use 1 to 14, or a 5 GHz channel such as 36 or 149"
            )),
        }
    }
}

impl FromStr for Channel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<u32>().map_err(|_| format!("{text:?} is not a channel number"))?.try_into()
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_have_their_standard_frequencies() {
        for (number, frequency) in [(1, 2412), (13, 2472), (14, 2484), (36, 5180), (165, 5825)] {
            assert_eq!(Channel::try_from(number).unwrap().megahertz(), frequency);
            assert_eq!(Channel::from_megahertz(frequency), Some(Channel(number)));
        }
        for number in [0, 15, 38, 148, 2412] {
            assert!(Channel::try_from(number).is_err(), "{number}");
        }
    }
}
