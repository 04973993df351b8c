//! Checks `srpctl map` and `srpctl topology --all` against real daemons. The page is read by
//! headless Chromium, which runs in the same network namespace as its server.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::exec::{Run, Running, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};

super::scenarios! {
    map_page_follows_a_mesh_of_two_releases: NAMESPACES, 6;
    map_of_a_network_that_counts_hops_has_every_link: NAMESPACES, 4;
    map_page_is_shown_by_the_demo: NAMESPACES, 1;
}

const LISTEN: &str = "--listen 127.0.0.1:8077";

/// A browser on node 0 that shows the live page.
struct Browser(Running);

impl Browser {
    /// Waits for `server` to listen, opens its page, and selects the member `name`.
    fn open(lab: &Lab, server: &Running, name: &str) -> Result<Self> {
        let url = "http://127.0.0.1:8077/";
        server.wait_for_output(url)?;
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/page/watch.js");
        Ok(Self(lab.on(0, "node").args([script, url, name]).start()?))
    }

    /// Waits until what the page shows passes `check`. `read` in `hwtests/page/browser.js` has the
    /// fields.
    fn expect(&self, what: &str, check: impl Fn(&Value) -> bool) -> Result<()> {
        eventually(&format!("the page shows {what}"), || {
            let (lines, errors) = (self.0.stdout()?, self.0.stderr()?);
            let shown: Value = serde_json::from_str(lines.lines().last().context(errors)?)?;
            ensure!(check(&shown), "{shown}");
            Ok(())
        })
    }

    /// Fails if the page has had an exception, or has broken its content security policy.
    fn close(mut self) -> Result<()> {
        self.0.signal(Signal::SIGTERM)?;
        self.0.finish().map(drop)
    }
}

fn details_say(shown: &Value, text: &str) -> bool {
    shown["details"].as_str().is_some_and(|details| details.contains(text))
}

/// The ends of each link in `srpctl topology --all`, by the last byte of their addresses.
pub(super) fn advertised_links(lab: &Lab, node: usize) -> Result<Vec<String>> {
    let graph = lab.ask(node, "topology --all")?;
    let links = graph["links"].as_array().context("no links")?.iter();
    let ends = links.map(|link| format!("{}-{}", link["source"], link["target"]));
    Ok(ends.map(|ends| ends.replace("10.77.0.", "").replace('"', "")).collect())
}

/// Waits until `advertised_links` gives `all` on every node. Until then a lookup may take the only
/// path that a partial map shows, and advertisements are still being sent.
pub(super) fn wait_for_maps(lab: &Lab, all: &[&str]) -> Result<()> {
    lab.daemons.keys().try_for_each(|node| {
        eventually(&format!("n{node}'s map is whole"), || {
            let links = advertised_links(lab, *node)?;
            ensure!(links == all, "it has {links:?}");
            Ok(())
        })
    })
}

/// A ring of five, in which n4 is a gateway, and n5 on release 0.1.0 beside n0.
fn map_page_follows_a_mesh_of_two_releases(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    for node in 0..6 {
        let grants = if node == 4 { "--gateway --subnet 192.168.7.0/24" } else { "" };
        lab.enroll_with(node, "authority", grants)?;
    }
    lab.connect(&chain(&[5, 0, 1, 2, 4, 3, 0]))?;
    lab.start(&[0, 1, 2, 3, 4])?;
    lab.start_released(&[5])?;
    lab.script(0, "ip link set lo up")?;
    for command in ["topology --all", "map --out -", &format!("map {LISTEN}")] {
        lab.srpctl(5, command).fails(1, "this srpd is too old")?;
    }
    let server = lab.srpctl(0, &format!("map {LISTEN}")).start()?;
    eventually("n0 has the ring's links and every certificate", || {
        let (links, status) = (advertised_links(lab, 0)?, lab.ask(0, "status")?);
        ensure!(links == ["1-2", "1-4", "2-3", "3-5", "4-5"], "{links:?}");
        ensure!(status["members"] == 6, "{status}");
        Ok(())
    })?;

    let browser = Browser::open(lab, &server, "n2")?;
    browser.expect("every member, and the map's path", |shown| {
        let nodes = json!({
            "n0": "self", "n1": "", "n2": "selected", "n3": "", "n4": "gateway",
            "n5": "not_advertising",
        });
        shown["nodes"] == nodes
            && shown["links"]["n0 n5"] == "good unadvertised"
            && shown["links"]["n2 n4"] == "good"
            && shown["path"] == json!(["n0 → n1", "n1 → n2"])
            && details_say(shown, "Path on the map")
    })?;
    let routes = lab.list(0, "routes", "destination")?;
    ensure!(!routes.contains(&"n2".to_owned()), "the page has caused a discovery");

    let pings = lab.pings(0, 2, V4)?;
    lab.discard_forwarded(1, "")?;
    browser.expect("the route around the relay that drops", |shown| {
        shown["routes"] == json!({"n0 n3": "route", "n3 n4": "route", "n2 n4": "route"})
            && shown["nodes"]["n1"] == "avoided"
            && details_say(shown, "Installed route")
    })?;
    drop(pings);

    lab.stop(1)?;
    browser.expect("that n1 is missing", |shown| shown["missing"] == json!(["n1"]))?;
    lab.stop(0)?;
    browser.expect("that the daemon is gone", |shown| {
        shown["state"] == "stale" && shown["heading"] == "n2"
    })?;
    browser.close()
}

/// With no traffic, a node at the end of a chain must export all of it, in a form that `srpsim`
/// and Graphviz read.
fn map_of_a_network_that_counts_hops_has_every_link(lab: &mut Lab) -> Result<()> {
    lab.form("--metric hops", &chain(&[0, 1, 2, 3]))?;
    eventually("n3 has every link", || {
        let links = advertised_links(lab, 3)?;
        ensure!(links == ["1-2", "2-3", "3-4"], "{links:?}");
        Ok(())
    })?;
    let (netjson, dot) = (lab.path("graph.json"), lab.path("graph.dot"));
    fs::write(&netjson, lab.srpctl(3, "topology --all --format netjson").run()?)?;
    lab.ours(0, "srpsim", "run").arg(netjson).run()?;
    fs::write(&dot, lab.srpctl(3, "topology --all").run()?)?;
    let counts = lab.on(0, "gc -ne").arg(dot).run()?;
    ensure!(counts.split_whitespace().take(2).eq(["4", "3"]), "Graphviz counts {counts}");
    Ok(())
}

/// The demo must write the page, or serve it in the namespace in which it was started and then
/// exit cleanly on SIGINT.
fn map_page_is_shown_by_the_demo(lab: &mut Lab) -> Result<()> {
    let page = lab.ours(0, "srpctl", "demo --out -").run()?;
    ensure!(page.starts_with("<!doctype html>") && page.contains("\"drone\""), "{page:.200}");

    lab.script(0, "ip link set lo up")?;
    let mut demo = lab.ours(0, "srpctl", &format!("demo {LISTEN}")).start()?;
    let browser = Browser::open(lab, &demo, "drone")?;
    browser.expect("the demo's members, and its route", |shown| {
        shown["nodes"].as_object().is_some_and(|nodes| nodes.len() == 6)
            && details_say(shown, "Installed route")
    })?;
    browser.close()?;
    demo.signal(Signal::SIGINT)?;
    ensure!(demo.finish()?.contains("Stopped the daemons"), "it did not clean up");
    Ok(())
}
