//! Runs real daemons on the simulated shared channel, where frames take airtime and collide.

use anyhow::{Result, ensure};

use crate::lab::Lab;
use crate::traffic::field;
use crate::traffic::field::Outcome;

super::scenarios! {
    light_flows_cross_a_field: CHANNEL, 16;
}

const SEED: u64 = 1;
const SETTLING_SECONDS: f64 = 30.0;
const FLOW_SECONDS: f64 = 30.0;
/// The least share of echoes that must be answered. A healthy mesh delivers over 90%, and one in
/// congestion collapse almost nothing. The seed does not fix the daemons' own random numbers, so
/// this limit and the next leave room for runs to differ.
const MIN_DELIVERY_PERCENT: f64 = 75.0;
/// The most control airtime allowed, summed over all senders, as a share of the elapsed time. In
/// congestion collapse the share exceeds 1, because overlapping frames each count in full.
const MAX_CONTROL_SHARE: f64 = 0.25;

/// Guards against congestion collapse caused by control traffic. On a 4 × 4 grid, 16 flows of two
/// echoes a second must mostly be answered, and control airtime must stay within its limit.
fn light_flows_cross_a_field(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    (0..16).try_for_each(|node| lab.enroll(node, "authority"))?;
    field::lay_out(lab, 4)?;
    lab.start_all()?;
    field::admit_daemons(lab)?;
    let Outcome { delivery, during, .. } =
        field::run_flows(lab, SEED, SETTLING_SECONDS, 16, FLOW_SECONDS)?;
    let (delivered, control) = (delivery.at_all, during.control_seconds());
    ensure!(
        delivered >= MIN_DELIVERY_PERCENT && control <= MAX_CONTROL_SHARE * FLOW_SECONDS,
        "{delivered:.1}% were answered, and control took {control:.1} s of air in {FLOW_SECONDS} s: {:?}",
        during.control_by_kind()
    );
    Ok(())
}
