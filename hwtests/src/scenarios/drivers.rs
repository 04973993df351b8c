//! Checks that routing outlasts the failings of real drivers, which hwsim's own does not have.

use anyhow::{Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::faults::unseen;
use crate::lab::{Lab, chain};

super::scenarios! {
    hung_driver_holds_up_no_routing: HWSIM, 3;
    radio_that_drops_out_unseen_joins_again: HWSIM, 3;
}

/// While a relay's driver answers nothing, the relay must still install a new route, forward along
/// it and answer `status`. A reload that needs the driver must wait without stopping any of that,
/// and take effect once the driver answers.
fn hung_driver_holds_up_no_routing(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let stall = lab.stall_nl80211(1)?;
    lab.ping(0, 2, V4)?;
    lab.expect_path(&[0, 1, 2])?;

    lab.edit_config(1, |text| format!("prefer_gateway = true\n{text}broadcast_rate = 2\n"))?;
    let mut reload = lab.srpctl(1, "reload").start()?;
    // The warning about `prefer_gateway` shows that the reload has begun.
    lab.daemon(1)?.wait_for_output("prefer_gateway")?;
    lab.transfer(1, 2, V6, 100_000)?;
    let radio = lab.ask(1, "status")?["interfaces"][0].take();
    ensure!(radio["neighbors"] == 2 && radio["broadcast_rate"] == 1.0, "{radio}");

    drop(stall);
    reload.finish()?;
    eventually("the relay has joined at the new rate", || {
        ensure!(lab.ask(1, "status")?["interfaces"][0]["broadcast_rate"] == 2.0, "not yet");
        lab.quick_ping(0, 2, V4)
    })
}

/// A Raspberry Pi's radio can drop out of its cell while the kernel goes on reporting it as joined.
/// Here n2's radio is moved to another channel under the same SSID, which looks the same to its
/// daemon. That daemon must join again by itself, and the two that still have a neighbour must not.
fn radio_that_drops_out_unseen_joins_again(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let healthy = lab.pings_every(0.5, 0, 1, V4)?;
    unseen(lab, 2, "iw dev $IF ibss leave; iw dev $IF ibss join lab 2462 fixed-freq 02:0:0:0:0:1")?;
    eventually("n2 is back in the cell", || lab.quick_ping(2, 0, V4))?;
    let log = lab.daemon(2)?.stderr()?;
    ensure!(log.contains("no member is heard"), "something else made it join: {log}");
    for node in [0, 1] {
        let joins = lab.daemon(node)?.stderr()?.matches("interface up").count();
        ensure!(joins == 1, "n{node} has joined {joins} times");
    }
    healthy.expect_none_lost()
}
