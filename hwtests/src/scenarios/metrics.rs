//! Routes are chosen by real link metrics.

use anyhow::{Result, ensure};
use serde_json::json;

use super::map::wait_for_maps;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::testbed::{Impairment, Link};

super::scenarios! {
    etx_prefers_three_clean_hops_to_a_lossy_two: NAMESPACES, 5;
    reliability_prefers_three_clean_hops_to_a_lossy_two: NAMESPACES, 5;
    cost_steers_round_an_expensive_member: NAMESPACES, 5;
    bandwidth_steers_round_a_slow_member: NAMESPACES, 5;
    bandwidth_comes_from_station_rates: HWSIM, 2;
}

const SHORT: [usize; 3] = [0, 1, 4];
const LONG: [usize; 4] = [0, 2, 3, 4];

fn two_ways() -> Vec<Link> {
    [chain(&SHORT), chain(&LONG)].concat()
}

fn avoids_loss(lab: &mut Lab, metric: &str, measured: fn(f64) -> bool) -> Result<()> {
    lab.testbed.impair((1, 4), Impairment::Loss(40))?;
    lab.form(&format!("--metric {metric}"), &two_ways())?;
    eventually("the loss has been measured", || {
        let neighbors = lab.ask(1, "neighbors")?;
        ensure!(neighbors[1]["metric"].as_f64().is_some_and(measured), "{neighbors}");
        Ok(())
    })?;
    eventually("the clean route is chosen", || {
        lab.ask(0, "route n4 --fresh")?;
        lab.expect_path(&LONG)
    })?;
    lab.ping(0, 4, V4)
}

fn etx_prefers_three_clean_hops_to_a_lossy_two(lab: &mut Lab) -> Result<()> {
    avoids_loss(lab, "etx", |etx| etx > 2.2)?;
    let metric = &lab.ask(0, "route n4")?["metric"];
    ensure!(
        *metric == json!({"name": "etx", "total": 3.0, "links": [1.0, 1.0, 1.0], "accuracy": 3.0}),
        "{metric}"
    );
    Ok(())
}

fn reliability_prefers_three_clean_hops_to_a_lossy_two(lab: &mut Lab) -> Result<()> {
    avoids_loss(lab, "reliability", |chance| chance < 0.6)
}

/// Gives members 1 and 2 a setting, and returns the metric of the route round member 1.
fn steered(lab: &mut Lab, metric: &str, [bad, good]: [f64; 2]) -> Result<serde_json::Value> {
    lab.prepare(&format!("--metric {metric}"), &two_ways())?;
    lab.edit_config(1, |text| format!("{text}{metric} = {bad}\n"))?;
    lab.edit_config(2, |text| format!("{text}{metric} = {good}\n"))?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    wait_for_maps(lab, &["1-2", "1-3", "2-5", "3-4", "4-5"])?;
    let mut route = lab.expect_path(&LONG)?;
    lab.ping(0, 4, V6)?;
    Ok(route["metric"].take())
}

fn cost_steers_round_an_expensive_member(lab: &mut Lab) -> Result<()> {
    let metric = steered(lab, "cost", [10.0, 2.5])?;
    ensure!(
        metric == json!({"name": "cost", "total": 6.0, "links": [2.5, 2.5, 1.0], "accuracy": 0.0}),
        "{metric}"
    );
    let printed = lab.srpctl(0, "route n4").run()?;
    ensure!(printed.contains("cost 6.00\n") && printed.contains("n2 -> n3  2.50"), "{printed}");
    Ok(())
}

fn bandwidth_steers_round_a_slow_member(lab: &mut Lab) -> Result<()> {
    let metric = steered(lab, "bandwidth", [2.0, 40.0])?;
    ensure!(metric["total"] == 40.0 && metric["links"] == json!([40.0, 40.0, 100.0]), "{metric}");
    Ok(())
}

fn bandwidth_comes_from_station_rates(lab: &mut Lab) -> Result<()> {
    lab.form("--metric bandwidth", &[(0, 1)])?;
    lab.on(1, &format!("iw dev {} set bitrates legacy-2.4 2 ht-mcs-2.4", lab.interface(1)))
        .run()?;
    let _traffic = lab.start_ping(0, 1, V4, "-c 900 -i 0.1")?;
    eventually("the route shows the slower end's rate", || {
        let route = lab.ask(0, "route n1")?;
        ensure!(route["metric"]["total"] == 2.0, "{route}");
        Ok(())
    })
}
