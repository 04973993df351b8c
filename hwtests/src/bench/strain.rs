//! Trials that measure how light flows fare on the simulated shared channel, while bulk traffic or
//! a query flood competes for airtime. They use the 4 × 4 grid and the 16 flows of two echoes a
//! second that the `field` trial does.

use anyhow::{Result, ensure};

use super::sharing::delivery_figures;
use super::{Figure, Round};
use crate::dice::Dice;
use crate::exec::Run;
use crate::lab::Lab;
use crate::testbed::Channel;
use crate::traffic::echoes::{BULK_BYTES, Echoes, Kind};
use crate::traffic::field;
use crate::traffic::field::{ECHOES_PER_SECOND, FLOW_SECONDS, GRACE_SECONDS, SETTLING_SECONDS};

const WIDTH: usize = 4;
const NODES: usize = WIDTH * WIDTH;
const FLOWS: usize = 16;
/// The grid's capacity, summed over all flows. babeld delivers at most 1 to 3 Mbit/s, depending on
/// the pairs. This is the top of that range, so that three times this value overloads the grid at
/// least threefold with every seed.
const CAPACITY_BITS_PER_SECOND: f64 = 3_000_000.0;
const LOAD_SECONDS: f64 = 30.0;
const QUERIES_PER_SECOND: u32 = 20;
/// The time that the flooder has to form sessions with its neighbours before the flows begin.
const FLOODER_HEAD_START_SECONDS: f64 = 10.0;

/// Measures whether routing survives congestion and recovers from it. The light flows run
/// throughout. After 20 s, bulk UDP flows between the same pairs offer three times the grid's
/// capacity for 30 s.
///
/// Reports the light flows' delivery before the overload, during it, and from 10 s to 30 s after
/// it. For the overload itself, also reports the bulk throughput, the total control airtime, and
/// control's share of the channel at the node where that share is highest.
pub(super) fn overload(round: &mut Round) -> Result<Vec<Figure>> {
    field::lay_out(&round.lab, WIDTH)?;
    round.switch_on(NODES)?;
    let (channel, mut echoes) = (round.lab.testbed.channel()?, Echoes::new(&round.lab)?);
    let mut dice = Dice::new(round.seed);
    let pairs = field::random_pairs(&mut dice, NODES, FLOWS);
    let mut run_light_flows = |echoes: &mut Echoes<'_>, seconds| {
        let batch = echoes.plan_flows(Kind::Echo, &pairs, ECHOES_PER_SECOND, seconds, &mut dice);
        echoes.run_for(seconds).map(|()| batch)
    };
    echoes.run_for(SETTLING_SECONDS)?;
    let before = run_light_flows(&mut echoes, 20.0)?;

    channel.take_airtime()?;
    let datagram_bits = BULK_BYTES as f64 * 8.0;
    let offered = 3.0 * CAPACITY_BITS_PER_SECOND;
    let datagrams_per_second = offered / datagram_bits / FLOWS as f64;
    let bulk = echoes.plan_flows(
        Kind::Bulk,
        &pairs,
        datagrams_per_second,
        LOAD_SECONDS,
        &mut Dice::new(!round.seed),
    );
    let during = run_light_flows(&mut echoes, LOAD_SECONDS)?;
    let (airtime, delivered_share) =
        (channel.take_airtime()?, echoes.delivery(&bulk).at_all / 100.0);

    run_light_flows(&mut echoes, 10.0)?;
    let after = run_light_flows(&mut echoes, 20.0)?;
    echoes.run_for(GRACE_SECONDS)?;

    let mut figures = vec![
        Figure::new(
            "Control at the worst node, overload, % of the time",
            airtime.worst(|node| node.heard_control_seconds / LOAD_SECONDS) * 100.0,
        ),
        Figure::new(
            "Control at the worst node, overload, % of the air it hears",
            airtime.worst(|node| node.heard_control_seconds / node.heard_seconds) * 100.0,
        ),
        Figure::new("Bulk carried, overload, kbit/s", delivered_share * offered / 1000.0),
    ];
    for (setting, batch) in [
        ("before overload", before),
        ("during overload", during),
        ("from 10 s after overload", after),
    ] {
        figures.extend(delivery_figures(setting, echoes.delivery(&batch)));
    }
    figures.extend(round.airtime_figures("overload", &airtime));
    Ok(figures)
}

/// Runs the light flows among 15 of the grid's nodes. If `flooding`, the last corner holds a member
/// with a valid key that floods route queries, and otherwise it is empty. Appends the run's figures
/// to `figures`, and returns the percentage of echoes that were answered.
fn with_corner(round: &mut Round, flooding: bool, figures: &mut Vec<Figure>) -> Result<f64> {
    const CORNER: usize = NODES - 1;
    field::lay_out(&round.lab, WIDTH)?;
    round.switch_on(CORNER)?;
    round.lab.enroll(CORNER, "authority")?;
    let lab = &round.lab;
    Echoes::new(lab)?.run_for(SETTLING_SECONDS - FLOODER_HEAD_START_SECONDS)?;
    let mut rogue = None;
    if flooding {
        lab.script(CORNER, "ip link set $IF up")?;
        let arguments = format!("rogue --flood {QUERIES_PER_SECOND} --config");
        let mut command = lab.ours(CORNER, "srpsim", &arguments);
        command.arg(lab.file(CORNER, "srpd.toml")).envs(lab.testbed.daemon_environment(CORNER));
        rogue.insert(command.start()?).wait_for_output("misbehaving")?;
        lab.testbed.channel()?.admit(CORNER)?;
    }
    let outcome =
        field::run_flows(lab, round.seed, FLOODER_HEAD_START_SECONDS, FLOWS, FLOW_SECONDS)?;
    let setting = if flooding { "with a flooder" } else { "without the flooder" };
    figures.extend(delivery_figures(setting, outcome.delivery));
    figures.extend(round.airtime_figures(setting, &outcome.during));
    if let Some(mut rogue) = rogue {
        ensure!(!rogue.has_ended()?, "the flooder has ended: {}", rogue.stderr()?);
        let sent = outcome.during.nodes[CORNER].control.get("broadcast/broadcast/query");
        let per_second = sent.map_or(0.0, |queries| queries.frames as f64 / FLOW_SECONDS);
        figures.push(Figure::new("Queries that the flooder broadcast, 1/s", per_second));
    }
    Ok(outcome.delivery.at_all)
}

/// Measures the delivery that honest flows lose to a member that tries to send 20 route queries a
/// second. The same flows run for 40 s on two channels with the same seed, one without the flooder
/// and one with it. The loss is the difference, in percentage points.
pub(super) fn flooder(round: &mut Round) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    let channel = Channel::new(NODES, round.lab.testbed.channel()?.radios)?;
    let mut lab = Lab::on_testbed(round.lab.backend, Box::new(channel))?;
    lab.log_level = round.lab.log_level;
    let calm = with_corner(&mut Round { lab, ..*round }, false, &mut figures)?;
    let flooded = with_corner(round, true, &mut figures)?;
    figures.push(Figure::new("Delivery lost to a flooder, points", calm - flooded));
    Ok(figures)
}
