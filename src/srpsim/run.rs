//! `srpsim run`, which plays a scenario and reports on it, and `srpsim list`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;
use srp_proto::metric::Metric;
use srp_sim::run::{Counts, Run, Summary};
use srp_sim::scenario::{BUILT_IN, CostUnit, Flow, Scenario};
use srp_sim::svg;

use super::progress::Progress;
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};
use crate::output;
use crate::output::{Report, table};

const FLOWS_SHOWN: usize = 20;

#[derive(Args)]
pub(super) struct Options {
    /// A built-in scenario's name, a scenario file, a NetJSON graph or a meshnet-lab topology
    scenario: String,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Use this metric instead of the scenario's
    #[arg(long, value_name = "NAME")]
    metric: Option<Metric>,
    /// The unit of a NetJSON graph's costs, where its metric's name does not settle it
    #[arg(long, value_name = "UNIT")]
    costs: Option<CostUnit>,
    /// Run one flow from this node instead of the scenario's
    #[arg(long, value_name = "NODE", requires = "to")]
    from: Option<String>,
    /// That flow's destination
    #[arg(long, value_name = "NODE", requires = "from")]
    to: Option<String>,
    /// Write every route and the ground truth, for `srpsim check`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Draw the topology, the adversaries and the first flow's route
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn built_in(name: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

fn no_such_scenario(name: &str) -> Failure {
    let known: Vec<_> = BUILT_IN.iter().map(|(name, _)| *name).collect();
    Failure::new(
        Kind::Usage,
        format!("there is no scenario {name:?}: the built-in ones are {}", known.join(", ")),
    )
}

pub(super) fn list(name: Option<&str>) -> Result<Report, Failure> {
    if let Some(name) = name {
        let text = built_in(name).ok_or_else(|| no_such_scenario(name))?;
        return Ok(Report { text: text.to_owned(), json: json!({"name": name, "text": text}) });
    }
    let rows = BUILT_IN.iter().map(|(name, text)| {
        [*name, text.lines().next().unwrap_or_default().trim_start_matches("# ")].map(str::to_owned)
    });
    let json = rows.clone().map(|[name, about]| json!({"name": name, "about": about})).collect();
    Ok(Report { text: table(rows), json })
}

impl Options {
    pub(super) fn run(self, json: bool) -> Result<(), Failure> {
        let scenario = self.scenario()?;
        let mut progress = Progress::new();
        let run = Run::play(&scenario, self.seed, move |fraction| progress.show(fraction));
        let summary = run.summary();
        Report { text: describe(&summary), json: json!(summary) }.print(json)?;
        if let Some(path) = &self.trace {
            files::write(
                path,
                &format!("{}\n", json!(run.trace())),
                Access::Everyone,
                Mode::Replace,
            )?;
        }
        if let Some(path) = &self.svg {
            files::write(path, &svg::draw(&run), Access::Everyone, Mode::Replace)?;
        }
        if summary.violations > 0 {
            return Err(Failure::new(
                Kind::Failed,
                "a guarantee was broken: please report this scenario and seed",
            ));
        }
        Ok(())
    }

    fn scenario(&self) -> Result<Scenario, Failure> {
        let path = Path::new(&self.scenario);
        let text = match built_in(&self.scenario) {
            Some(text) => text.to_owned(),
            None if path.exists() => files::read_text(path, 16 << 20)?,
            None => return Err(no_such_scenario(&self.scenario)),
        };
        let is_input = |out: &&PathBuf| {
            out.canonicalize().is_ok_and(|out| path.canonicalize().is_ok_and(|input| input == out))
        };
        if let Some(out) = self.trace.iter().chain(&self.svg).find(is_input) {
            return Err(Failure::new(
                Kind::Usage,
                format!("{out:?} is the scenario: write to another file"),
            ));
        }
        let mut scenario = Scenario::parse_with_costs(&text, self.costs)
            .map_err(|error| FileError::Content(path.into(), error))?;
        scenario.metric = self.metric.unwrap_or(scenario.metric);
        if let (Some(from), Some(to)) = (&self.from, &self.to) {
            let usage = |cause| Failure::new(Kind::Usage, cause);
            let from = scenario.resolve(from).map_err(usage)?;
            let to = scenario.resolve(to).map_err(usage)?;
            scenario.flows = vec![Flow { from, to, ..Flow::default() }];
            scenario.random_flows = 0;
            scenario.check().map_err(usage)?;
        }
        Ok(scenario)
    }
}

fn describe(summary: &Summary) -> String {
    let Summary { seed, seconds, nodes, links, frames, bytes, epsilon_checks, .. } = summary;
    let failed = summary.dropped.get("metric_disagreement").unwrap_or(&0);
    let adversaries = Some(summary.adversaries.join(", ")).filter(|names| !names.is_empty());
    let facts = [
        ("network", format!("{nodes} nodes, {links} links, metric {}", summary.metric.name())),
        ("run", format!("{seconds} s, seed {seed}")),
        ("adversaries", adversaries.unwrap_or("none".into())),
        (
            "control traffic",
            format!("{frames} frames, {bytes} bytes, {} discoveries", summary.discoveries),
        ),
        ("ε checks", format!("{failed} failed of {epsilon_checks}")),
        ("guarantees broken", summary.violations.to_string()),
    ];
    let air = summary.air.as_ref().map(|air| {
        let (control, data, share) = (air.control_s, air.data_s, 100.0 * air.busiest_control_share);
        let busiest = format!("control fills {share:.1}% of the busiest node's time");
        ("airtime", format!("control {control:.2} s, data {data:.2} s; {busiest}"))
    });
    let outcome = if air.is_some() { "DELIVERED" } else { "ROUTED" };
    let row = |stage: &str, counts: &Counts| {
        let [routes, loop_free, fresh, weakly] =
            [counts.routes, counts.loop_free, counts.fresh, counts.weakly_fresh]
                .map(|n| n.to_string());
        [
            stage.to_owned(),
            routes,
            loop_free,
            fresh,
            weakly,
            format!("{} of {}", counts.accurate, counts.with_metrics),
        ]
    };
    let routes = vec![row("discovered", &summary.discovered), row("in use", &summary.in_use)];
    let flows = summary.flows.iter().take(FLOWS_SHOWN).map(|flow| {
        let path = flow.path.as_ref().map_or("none".to_owned(), |path| path.join(" -> "));
        [format!("{} to {}", flow.from, flow.to), format!("{:.1}%", 100.0 * flow.delivery), path]
    });
    let more = summary
        .flows
        .len()
        .checked_sub(FLOWS_SHOWN + 1)
        .map(|more| format!("… and {} more, in --json\n", more + 1));
    let dropped = summary.dropped.iter().map(|(reason, count)| [reason.clone(), count.to_string()]);
    [
        table(facts.into_iter().chain(air).map(|(label, value)| [label.to_owned(), value])),
        output::list(
            ["ROUTES", "ALL", "LOOP-FREE", "FRESH", "WEAKLY FRESH", "ACCURATE"],
            routes,
            "",
        ),
        output::list(["FLOW", outcome, "LAST ROUTE"], flows.collect(), "No flows.")
            + &more.unwrap_or_default(),
        output::list(["DROPPED", "COUNT"], dropped.collect(), "Nothing dropped."),
    ]
    .join("\n")
}
