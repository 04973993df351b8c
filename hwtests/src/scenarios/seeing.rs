//! Checks the commands and external tools with which an operator observes a daemon.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::links::{DOWN_LOGGED, SHORT, form_ring, start_one_way_flow};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::paths::program;

super::scenarios! {
    monitor_tells_of_a_break_and_its_repair: NAMESPACES, 5;
    topology_and_metrics_are_accepted_by_their_tools: NAMESPACES, 4;
    hosts_makes_names_work_and_keeps_the_rest_of_the_file: NAMESPACES, 3;
    output_is_coloured_only_on_a_terminal: NAMESPACES, 2;
    wireshark_decodes_every_frame: NAMESPACES, 5;
}

/// When a link in use is cut, `srpctl monitor` must report the stalled link, then the new route,
/// and also the loss of the neighbour. It must exit with 69 (`EX_UNAVAILABLE`) when the daemon
/// stops.
fn monitor_tells_of_a_break_and_its_repair(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let descriptors_before = lab.daemon(0)?.descriptors()?;
    let mut monitors =
        [lab.srpctl(0, "--json monitor").start()?, lab.srpctl(0, "monitor").start()?];
    monitors.iter().try_for_each(|monitor| monitor.wait_for_output("listening"))?;
    // If n2 were sending too, it could notice first and move the route before n0's link stalls.
    let _flow = start_one_way_flow(lab)?;
    eventually("the flow takes the short path", || {
        ensure!(lab.ask(0, "route n2")?["delivery"].is_f64(), "it has not been measured");
        lab.expect_kernel_path(&SHORT)
    })?;
    let before_cut = monitors[0].lines()?.len();
    lab.cut((0, 1))?;
    monitors[1].wait_for_output("neighbour down  n1\n")?;
    lab.daemons[&0].wait_for_output(DOWN_LOGGED)?;
    monitors[0].wait_for_output("neighbor_down")?;
    let events = monitors[0].lines()?.split_off(before_cut);
    let events: Vec<Value> =
        events.iter().map(|line| serde_json::from_str(line)).collect::<Result<_, _>>()?;
    let position = |event: &str| {
        events.iter().position(|entry| entry["event"] == event && entry["time"].is_f64())
    };
    let (stall, route) = (position("link_stalled"), position("route"));
    let moved = route.is_some_and(|at| events[at]["path"] == json!(["n0", "n3", "n4", "n2"]));
    ensure!(stall.is_some() && stall < route && moved, "{events:?}");

    // The daemon must close the connection of a monitor that is killed, which leaves one descriptor
    // open for the other monitor.
    monitors[0].signal(nix::sys::signal::Signal::SIGKILL)?;
    eventually("the dead monitor's seat is free", || {
        ensure!(lab.daemons[&0].descriptors()? <= descriptors_before + 1, "not yet");
        Ok(())
    })?;
    lab.stop(0)?;
    ensure!(monitors[1].wait()?.status.code() == Some(69), "it outlived the daemon");
    Ok(())
}

/// Pipes the output of an `srpctl` command on node 0 into `reader`, and returns what that prints.
/// Fails if either program fails.
fn piped(lab: &Lab, command: &str, reader: &str) -> Result<String> {
    let script = format!("set -o pipefail; \"$0\" --socket \"$1\" {command} | {reader}");
    lab.on(0, "bash -c").arg(script).arg(program("srpctl")).arg(lab.file(0, "sock")).run()
}

/// The exported formats must be accepted by the tools that consume them: NetJSON by `srpsim`, DOT
/// by Graphviz, and metrics by Prometheus's `promtool`.
fn topology_and_metrics_are_accepted_by_their_tools(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    let _pings = lab.pings(0, 3, V4)?;
    let graph = lab.srpctl(0, "topology --format netjson").json()?;
    let link = json!({
        "source": "10.77.0.3", "target": "10.77.0.4", "cost": 1.0,
        "properties": {"measured": true},
    });
    ensure!(graph["type"] == "NetworkGraph" && graph["links"][2] == link, "{graph}");
    ensure!(graph == lab.ask(0, "topology")? && graph["nodes"][3]["label"] == "n3", "{graph}");
    ensure!(
        lab.ask(1, "topology")?["links"][2]["properties"]["measured"] == false,
        "a relay knows too much"
    );
    fs::write(lab.path("graph.json"), graph.to_string())?;
    lab.ours(0, "srpsim", "run").arg(lab.path("graph.json")).run()?;
    ensure!(
        piped(lab, "topology", "gc -ne")?.split_whitespace().take(2).eq(["4", "3"]),
        "dot differs"
    );

    eventually("delivery has been measured", || {
        piped(lab, "metrics", "grep -F 'srp_route_delivery_ratio{destination=\"n3\"} '")
    })?;
    piped(lab, "metrics", "promtool check metrics")?;
    piped(lab, "metrics", "grep -Fx 'srp_route_hops{destination=\"n3\"} 3'")?;
    // srpctl must not fail when its reader exits without reading.
    piped(lab, "members", "true")?;
    lab.srpctl(0, "route n33").fails(1, "did you mean n3?")
}

/// `srpctl hosts --write` must make members' names resolve, be idempotent, and not override an
/// existing entry with the same name. `--remove` must restore the original file.
fn hosts_makes_names_work_and_keeps_the_rest_of_the_file(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let (hosts, original) = (lab.path("hosts"), "127.0.0.1 localhost\n192.0.2.9 N1 # a printer\n");
    fs::write(&hosts, original)?;
    ensure!(lab.srpctl(0, "hosts").run()?.lines().count() == 6, "not two lines for each");
    (0..2).try_for_each(|_| lab.srpctl(0, "hosts").arg("--write").arg(&hosts).run().map(drop))?;
    ensure!(
        fs::read_to_string(&hosts)?.matches("n2.lab.internal").count() == 2,
        "it was added twice"
    );
    let script = "mount --bind \"$0\" /etc/hosts && ping -4 -c 1 -W 30 n2 && ping -6 -c 1 -W 30 \
            n2 && \
                  ping -c 1 -W 30 n1.lab.internal && getent ahostsv4 n1";
    let printed = lab.on(0, "unshare --mount sh -c").arg(script).arg(&hosts).run()?;
    ensure!(printed.lines().last().is_some_and(|line| line.starts_with("192.0.2.9")), "{printed}");
    lab.srpctl(0, "hosts").arg("--remove").arg(&hosts).run()?;
    ensure!(fs::read_to_string(&hosts)? == original, "the file has changed");
    Ok(())
}

/// `srpctl` must use colour on a terminal, but not when `NO_COLOR` is set or its output is
/// redirected.
fn output_is_coloured_only_on_a_terminal(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    let line = format!("{:?} --socket {:?} members", program("srpctl"), lab.file(0, "sock"));
    let on_terminal = |no_colour: &str| {
        let mut script = lab.on(0, "script -qec");
        script.args([&line, "/dev/null"]).env("TERM", "xterm").env("NO_COLOR", no_colour).run()
    };
    let outputs = [on_terminal("")?, on_terminal("1")?, lab.srpctl(0, "members").run()?];
    ensure!(
        outputs.each_ref().map(|output| output.contains('\x1b')) == [true, false, false],
        "{outputs:?}"
    );
    Ok(())
}

/// The Wireshark dissector must decode every control frame in a capture that covers start-up, route
/// discovery and link failures. The capture must contain every message type that these always
/// cause.
fn wireshark_decodes_every_frame(lab: &mut Lab) -> Result<()> {
    let capture = lab.path("capture");
    lab.script(0, "ip link set $IF up")?;
    let dumpcap =
        format!("exec dumpcap -q -i {} -f 'ether proto 0x88b5' -w - >\"$0\"", lab.interface(0));
    let dumpcap = lab.on(0, "sh -c").arg(dumpcap).arg(&capture).start()?;
    dumpcap.wait_for_output("File: -")?;
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    pings.wait_for_run(40)?;
    lab.cut((1, 2))?;
    pings.wait_for_run(25)?;
    // Make the flow one-way so that the capture includes a probe. A busy route's links are probed
    // only while no traffic comes back.
    lab.script(2, "echo 1 >/proc/sys/net/ipv4/icmp_echo_ignore_all")?;
    fs::write(lab.path("srp.lua"), include_str!("../../../pkg/wireshark/srp.lua"))?;
    let read = |filter: &str, field: &str| -> Result<BTreeSet<String>> {
        let mut tshark = lab.on(0, &format!("tshark -T fields -e {field} -r"));
        tshark.arg(&capture).args([
            "-Y",
            filter,
            "-X",
            &format!("lua_script:{}", lab.path("srp.lua").display()),
        ]);
        Ok(tshark.run()?.lines().map(str::to_owned).collect())
    };
    eventually("the capture has every usual message", || {
        let types = read("srp_mesh.type", "srp_mesh.type")?;
        let usual = [1, 2, 5, 6, 8, 9, 10, 11, 12, 13, 14, 15, 19];
        ensure!(usual.iter().all(|it| types.contains(&it.to_string())), "{types:?}");
        Ok(())
    })?;
    let undecoded = read("!srp_mesh.sender || _ws.expert", "frame.number")?;
    ensure!(undecoded.is_empty(), "frames {undecoded:?} are not decoded to their last byte");
    let commits = read("srp_mesh.type == 8 && srp_mesh.sender == 10.77.0.1", "srp_mesh.node")?;
    ensure!(commits.contains("10.77.0.1,10.77.0.4,10.77.0.5,10.77.0.3"), "{commits:?}");
    ensure!(read("srp_mesh.step", "srp_mesh.name")?.contains("n3"), "no certificate is named");
    Ok(())
}
