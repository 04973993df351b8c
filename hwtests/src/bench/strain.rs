//! The field's light flows, while something else asks for more air than there is.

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
/// What the field can carry: babeld delivers 1 to 3 Mbit/s at most, in all, depending on the pairs.
/// This is the top of that range, so that every seed is offered three times its capacity or more.
const CAPACITY_BITS_PER_SECOND: f64 = 3_000_000.0;
const LOAD_SECONDS: f64 = 30.0;
const QUERIES_PER_SECOND: u32 = 20;
/// The time that the flooder has to meet its neighbours before the flows begin.
const FLOODER_HEAD_START_SECONDS: f64 = 10.0;

/// The light flows run throughout. For 30 s, bulk flows between the same pairs offer three times
/// the field's capacity.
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
    let each = offered / datagram_bits / FLOWS as f64;
    let bulk =
        echoes.plan_flows(Kind::Bulk, &pairs, each, LOAD_SECONDS, &mut Dice::new(!round.seed));
    let during = run_light_flows(&mut echoes, LOAD_SECONDS)?;
    let (airtime, carried) = (channel.take_airtime()?, echoes.delivery(&bulk).at_all / 100.0);

    run_light_flows(&mut echoes, 10.0)?;
    let after = run_light_flows(&mut echoes, 20.0)?;
    echoes.run_for(GRACE_SECONDS)?;

    let mut figures = vec![
        Figure::new(
            "Control at the worst node, overload, % of the time",
            airtime.worst(|it| it.heard_control_seconds / LOAD_SECONDS) * 100.0,
        ),
        Figure::new(
            "Control at the worst node, overload, % of the air it hears",
            airtime.worst(|it| it.heard_control_seconds / it.heard_seconds) * 100.0,
        ),
        Figure::new("Bulk carried, overload, kbit/s", carried * offered / 1000.0),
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

/// The last corner of the field is empty, or has a member that floods it with queries. Gives the
/// delivery of the flows between the other nodes.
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
        let per_second = sent.map_or(0.0, |it| it.frames as f64 / FLOW_SECONDS);
        figures.push(Figure::new("Queries that the flooder broadcast, 1/s", per_second));
    }
    Ok(outcome.delivery.at_all)
}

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
