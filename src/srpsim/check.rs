//! `srpsim check`: judges each route in a trace, and prints a line of JSON for it.

use std::path::Path;

use srp_proto::identity::DocumentError;
use srp_sim::json::parse_trace;
use srp_sim::spec::Verdict;

use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::FileError;
use crate::output::say;

pub(super) fn run(path: &Path) -> Result<(), Failure> {
    let verdicts = parse_trace(&files::read_text(path, 1 << 30)?)
        .and_then(|trace| trace.judge().map_err(DocumentError::new))
        .map_err(|error| FileError::Content(path.into(), error))?;
    for Verdict { loop_free, fresh, weakly_fresh, accurate, .. } in &verdicts {
        let accurate = serde_json::json!(accurate);
        say(&format!(
            r#"{{"loop_free": {}, "fresh": {}, "weakly_fresh": {}, "accurate": {}}}"#,
            loop_free, fresh, weakly_fresh, accurate
        ))?;
    }
    match verdicts.iter().position(|verdict| !verdict.is_correct()) {
        None => Ok(()),
        Some(first) => {
            let wrong = verdicts.iter().filter(|verdict| !verdict.is_correct()).count();
            let cause = format!(
                "{wrong} of {} routes are not correct, route {} first",
                verdicts.len(),
                first + 1
            );
            Err(Failure::new(Kind::Failed, cause))
        }
    }
}
