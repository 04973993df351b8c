//! A scenario: the network, what changes in it, who talks, and who misbehaves.

mod built_in;
mod check;
mod density;
mod format;
mod import;

pub use built_in::BUILT_IN;
pub use format::{Channel, Field, Flow, Hostile, Link, Medium, Scenario};
pub use import::CostUnit;
use srp_proto::identity::DocumentError;

use crate::json;

const VERSION: u32 = 1;

impl Scenario {
    /// Reads and checks a scenario file, a NetJSON NetworkGraph or a meshnet-lab topology.
    pub fn parse(text: &str) -> Result<Self, DocumentError> {
        Self::parse_with_costs(text, None)
    }

    /// As `parse`. A `unit` says what a NetJSON graph's costs mean, whatever its `metric` is.
    pub fn parse_with_costs(text: &str, unit: Option<CostUnit>) -> Result<Self, DocumentError> {
        let mut scenario = match (json::is_object(text), unit) {
            (true, _) => import::parse(text, unit)?,
            (false, None) => Self::parse_toml(text)?,
            (false, Some(_)) => return Err(import::not_netjson()),
        };
        // The density estimate needs numbers that are in range, and comes before anything is built.
        scenario.check_numbers().map_err(DocumentError::new)?;
        density::check(&scenario).map_err(DocumentError::new)?;
        scenario.expand_chains();
        scenario.check().map_err(DocumentError::new)?;
        Ok(scenario)
    }

    fn parse_toml(text: &str) -> Result<Self, DocumentError> {
        if text.trim().is_empty() {
            return Err(DocumentError::new("it is empty"));
        }
        let scenario: Self = DocumentError::parse(text)?;
        if scenario.version != Some(VERSION) {
            return Err(DocumentError::new(format!(
                "this release reads scenarios with `version = {VERSION}`"
            )));
        }
        Ok(scenario)
    }

    /// Replaces `chains` with the links that they stand for.
    fn expand_chains(&mut self) {
        let chains = std::mem::take(&mut self.chains);
        let link =
            |ends: &[String]| Link { a: ends[0].clone(), b: ends[1].clone(), ..Link::default() };
        self.links.splice(..0, chains.iter().flat_map(|chain| chain.windows(2)).map(link));
    }
}
