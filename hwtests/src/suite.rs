//! Runs scenarios, and reports on them as text and as JUnit XML.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;

use crate::lab::Lab;
use crate::scenarios;
use crate::scenarios::{Scenario, Variant};
use crate::testbed::{Backend, Inventory};

#[derive(Args)]
pub(crate) struct Suite {
    backend: Backend,
    /// Run only the scenarios whose name contains one of these
    names: Vec<String>,
    /// The machines, for the ssh back end
    #[arg(long, value_name = "FILE", required_if_eq("backend", "ssh"))]
    inventory: Option<PathBuf>,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Run only every second scenario, beginning with the first or the second
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=2))]
    half: Option<u8>,
    /// Share the scenarios with other runs that name this folder, which must be empty at first
    #[arg(long, value_name = "FOLDER")]
    claims: Option<PathBuf>,
}

/// One run of a scenario.
struct Trial {
    scenario: &'static Scenario,
    variant: Variant,
}

impl Trial {
    fn name(&self) -> String {
        let suffix = match self.variant {
            Variant::Plain => "",
            Variant::MeshPoints => "/802.11s",
            Variant::Encrypted => "/encrypted",
        };
        format!("{}{suffix}", self.scenario.name)
    }
}

struct Outcome {
    name: String,
    took: Duration,
    failure: Option<String>,
}

impl Outcome {
    fn printed(trial: &Trial, took: Duration, failure: Option<String>) -> Self {
        let name = trial.name();
        match &failure {
            None => println!("ok     {name} ({took:.1?})"),
            Some(report) => println!("FAILED {name} ({took:.1?})\n{report}"),
        }
        Self { name, took, failure }
    }
}

impl Suite {
    pub(crate) fn run(self) -> Result<()> {
        let (backend, names) = (self.backend, &self.names);
        let inventory = self.inventory.as_deref().map(Inventory::load).transpose()?;
        let named = |trial: &Trial| {
            names.is_empty() || names.iter().any(|name| trial.name().contains(name))
        };
        let trials = scenarios::on(backend).map(|(scenario, variant)| Trial { scenario, variant });
        let mut chosen: Vec<_> = trials.filter(named).collect();
        ensure!(!chosen.is_empty(), "no scenario for {backend:?} matches {names:?}");
        if let Some(half) = self.half {
            chosen = chosen.into_iter().skip(usize::from(half) - 1).step_by(2).collect();
        }
        // Scenarios spend most of their time waiting, so those on namespaces run in parallel unless
        // they ask to run alone. The other back ends run one at a time, since there is only one set
        // of radios.
        let (alone, together): (Vec<_>, Vec<_>) = chosen
            .into_iter()
            .partition(|trial| trial.scenario.venue.alone || backend != Backend::Namespaces);
        let outcomes = Mutex::new(Vec::new());
        for (trials, workers) in [(together, 4), (alone, 1)] {
            let queue = Mutex::new(trials.into_iter());
            let work = || {
                while let Some(trial) = queue.lock().ok().and_then(|mut queue| queue.next()) {
                    let outcome = match self.claim(&trial) {
                        Ok(true) => attempt(backend, inventory.as_ref(), &trial),
                        Ok(false) => continue,
                        Err(error) => Outcome::printed(&trial, Duration::ZERO, Some(error)),
                    };
                    outcomes.lock().expect("no worker panics").push(outcome);
                }
            };
            std::thread::scope(|scope| (0..workers).for_each(|_| drop(scope.spawn(work))));
        }
        let outcomes = outcomes.into_inner()?;
        if let Some(path) = &self.junit {
            std::fs::write(path, junit(&backend.name(), &outcomes))?;
        }
        let failed = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
        println!("{backend:?}: {} passed, {failed} failed", outcomes.len() - failed);
        ensure!(failed == 0, "some scenarios failed");
        Ok(())
    }

    /// Whether `trial` is this run's to do. Of the runs that share a folder of claims, only one
    /// can make the trial's subfolder.
    fn claim(&self, trial: &Trial) -> Result<bool, String> {
        let Some(folder) = &self.claims else { return Ok(true) };
        match std::fs::create_dir(folder.join(trial.name().replace('/', "-"))) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Ok(false),
            Err(error) => Err(format!("cannot claim it in {}: {error}", folder.display())),
        }
    }
}

fn attempt(backend: Backend, inventory: Option<&Inventory>, trial: &Trial) -> Outcome {
    let (scenario, began) = (trial.scenario, Instant::now());
    let lab = backend
        .build(scenario.nodes, inventory)
        .and_then(|testbed| Lab::on_testbed(backend, testbed));
    let result = lab.map_err(|error| format!("{error:#}")).and_then(|mut lab| {
        lab.mesh_points = trial.variant == Variant::MeshPoints;
        lab.encrypted = trial.variant == Variant::Encrypted;
        let result = (scenario.run)(&mut lab).and_then(|()| lab.finish());
        result.map_err(|error| format!("{error:#}\n{}", lab.logs()))
    });
    Outcome::printed(trial, began.elapsed(), result.err())
}

fn junit(suite: &str, outcomes: &[Outcome]) -> String {
    let escaped = |text: &str| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        text.replace('"', "&quot;").replace(|c: char| c.is_control() && c != '\n', "?")
    };
    let cases = outcomes.iter().map(|Outcome { name, took, failure }| {
        let failure = failure.as_deref().map(escaped).map(|report| {
            format!(
                "<failure message=\"{}\">{report}</failure>",
                report.lines().next().unwrap_or("")
            )
        });
        let (took, failure) = (took.as_secs_f64(), failure.unwrap_or_default());
        format!(
            "  <testcase classname=\"{suite}\" name=\"{name}\" \
                time=\"{took:.3}\">{failure}</testcase>\n"
        )
    });
    let (tests, failures) =
        (outcomes.len(), outcomes.iter().filter(|outcome| outcome.failure.is_some()).count());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <testsuite name=\"{suite}\" tests=\"{tests}\" failures=\"{failures}\">\n{}</testsuite>\n",
        cases.collect::<String>()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_stays_text_in_junit() {
        let failure = Some("<a> & \"b\"\x1b\nlog".to_owned());
        let xml = junit(
            "ssh",
            &[Outcome { name: "x".into(), took: Duration::from_millis(1500), failure }],
        );
        let line = "&lt;a&gt; &amp; &quot;b&quot;?";
        let case = format!("time=\"1.500\"><failure message=\"{line}\">{line}\nlog</failure>");
        assert!(xml.contains("tests=\"1\" failures=\"1\"") && xml.contains(&case), "{xml}");
    }
}
