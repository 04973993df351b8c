//! Examines the status of a running daemon.

use srp_proto::CONGESTED_SHARE;

use super::{Findings, Level};
use crate::control::{InterfaceStatus, Standing, Status};

const CONGESTION_CURE: &str = "send less over the mesh, or move every member to a quieter channel; \
                               `srpctl topology` shows the routes that cross this node";

fn congestion(interface: &InterfaceStatus) -> String {
    let late = interface.late_acknowledgements.unwrap_or_default() * 100.0;
    let control = interface.control_airtime.as_ref().map(|airtime| {
        format!(
            ", and control frames take {:.1}% of the time",
            (airtime.sent + airtime.heard) * 100.0
        )
    });
    let sign = if late >= CONGESTED_SHARE * 100.0 {
        format!("{late:.0}% of control messages are acknowledged late")
    } else {
        "this node has used up its share of the air, so searches for routes wait".to_owned()
    };
    format!("the channel of {} is congested: {sign}{}", interface.name, control.unwrap_or_default())
}

pub(super) fn check(findings: &mut Findings, status: Status) {
    findings.ok("daemon", format!("srpd runs as {} in {}", status.name, status.network));
    status.warnings.iter().for_each(|warning| findings.problem("daemon", warning, ""));
    for interface in &status.interfaces {
        let detail = interface.detail.as_deref().unwrap_or("no reason given yet");
        match (interface.state.as_str(), interface.neighbors) {
            // The warning above is the cause, and the radio is not.
            ("up", 0) if status.standing != Standing::Member => {}
            ("up", 0) => findings.problem(
                "neighbours",
                format!("{} is up, and hears no member", interface.name),
                "bring another member in range, and compare `srpctl status` on both; some \
                 drivers join a \
                 cell and pass nothing, so if that fails try another adapter",
            ),
            ("up", count) => {
                findings.ok("neighbours", format!("{} hears members: {count}", interface.name))
            }
            (state, _) => findings.problem(
                "interface",
                format!("{} is {state}: {detail}", interface.name),
                "",
            ),
        }
        if interface.congested {
            findings.problem("congestion", congestion(interface), CONGESTION_CURE);
        }
    }
    // Frames from non-members are a likely cause only if this node has no neighbour at all.
    // Otherwise they get just a note.
    let alone = status.standing == Standing::Member
        && status.interfaces.iter().all(|interface| interface.neighbors == 0);
    for (reason, what, cure) in [
        (
            "other_network",
            "of another network",
            "enrol every machine with the same authority, and `srpctl join` again",
        ),
        ("other_version", "of another version of srp", "install the same release on every machine"),
        (
            "bad_certificate",
            "with a revoked or forged certificate",
            "if that machine should be a member, enrol it again and `srpctl join` there",
        ),
    ] {
        if let Some(count) = status.dropped.get(reason) {
            let level = if alone { Level::Problem } else { Level::Note };
            findings.add(
                level,
                "strangers",
                format!("frames {what} have been heard: {count}"),
                cure,
            );
        }
    }
}
