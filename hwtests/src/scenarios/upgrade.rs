//! Checks a rolling upgrade. A mesh that runs the last release ("old") is upgraded to this build
//! ("new") one node at a time, keeping each node's configuration and state files.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::exec::{Run, Running, eventually};
use crate::lab::released::released_program;
use crate::lab::{FAMILIES, Lab, chain};
use crate::paths::program;
use crate::testbed::{Impairment, Link};

super::scenarios! {
    upgrade_on_clean_links: NAMESPACES, 6;
    upgrade_on_lossy_links: NAMESPACES, 6;
    upgrade_on_drifting_links: NAMESPACES, 6;
}

/// The mesh is a chain, so each pair has one path, and it is known which versions relay for it.
const CHAIN: [usize; 5] = [0, 1, 2, 3, 4];
/// A node that is enrolled next to node 0 while the mesh has both versions, and is then revoked.
const NEWCOMER: usize = 5;

/// A description for error messages, and the action to take.
type Step = (&'static str, fn(&mut Mesh<'_>) -> Result<()>);

/// The steps of the upgrade, in order. After each, every pair must be able to exchange traffic, and
/// the two ends of every link must agree on its metric.
const STEPS: &[Step] = &[
    ("old ends over a new relay", |mesh| mesh.upgrade(1)),
    ("new ends over an old relay", |mesh| mesh.upgrade(3)),
    ("lossy links between old and new measure their loss", |mesh| mesh.expect_loss_measured()),
    ("each srpctl drives the other's daemon", |mesh| mesh.cross_srpctl(2, 3)),
    ("a certificate and its revocation cross the mesh", |mesh| mesh.enrol_and_revoke()),
    ("a new end and an old end over mixed relays", |mesh| mesh.upgrade(0)),
    ("notes cross an old relay, and an old member is known for one", |mesh| mesh.ask_versions()),
    ("new ends over mixed relays", |mesh| mesh.upgrade(4)),
    ("all are new", |mesh| mesh.upgrade(2)),
];

/// The largest relative difference between two ends' metrics for a link that counts as agreement.
const AGREEMENT: f64 = 0.02;

/// The loss on the chain's links: none, constant, or changing every second.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Links {
    Clean,
    Lossy,
    Drifting,
}

impl Links {
    /// The percentage of frames that the chain's link number `index` loses in each direction,
    /// `seconds` after the start. Drifting links follow one cycle, each at a different phase.
    fn loss(self, index: usize, seconds: u64) -> u8 {
        const CYCLE: [u8; 10] = [2, 6, 10, 14, 18, 22, 18, 14, 10, 6];
        match self {
            Self::Clean => 0,
            Self::Lossy => 12,
            Self::Drifting => CYCLE[(seconds as usize + 3 * index) % CYCLE.len()],
        }
    }
}

/// A mesh that is being upgraded.
struct Mesh<'a> {
    lab: &'a mut Lab,
    links: Links,
    began: Instant,
    /// The second since `began` for which the links' loss was last set. Always 0 for constant loss.
    impaired: Option<u64>,
    upgraded: BTreeSet<usize>,
}

fn upgrade_on_clean_links(lab: &mut Lab) -> Result<()> {
    run(lab, Links::Clean)
}

fn upgrade_on_lossy_links(lab: &mut Lab) -> Result<()> {
    run(lab, Links::Lossy)
}

fn upgrade_on_drifting_links(lab: &mut Lab) -> Result<()> {
    run(lab, Links::Drifting)
}

/// Forms a mesh of old daemons and takes it through `STEPS`, checking traffic and link metrics at
/// the start and after each step.
fn run(lab: &mut Lab, links: Links) -> Result<()> {
    let (began, upgraded) = (Instant::now(), BTreeSet::new());
    let mut mesh = Mesh { lab, links, began, impaired: None, upgraded };
    let start: Step = ("all are old", |mesh| mesh.form());
    for (name, step) in [start].iter().chain(STEPS) {
        (step(&mut mesh)
            .and_then(|()| mesh.expect_traffic())
            .and_then(|()| mesh.expect_agreement()))
        .with_context(|| format!("in the step {name:?}, with {:?} upgraded", mesh.upgraded))?;
    }
    Ok(())
}

/// The nodes of the chain from `source` to `destination`, including both.
fn path(source: usize, destination: usize) -> Vec<usize> {
    if source < destination {
        (source..=destination).collect()
    } else {
        (destination..=source).rev().collect()
    }
}

/// The entry for `other` in `node`'s neighbour list, if there is one.
fn neighbor(lab: &Lab, node: usize, other: usize) -> Result<Option<Value>> {
    let neighbors = lab.ask(node, "neighbors")?;
    let mut entries = neighbors.as_array().context("not a list")?.iter();
    Ok(entries.find(|entry| entry["name"] == format!("n{other}")).cloned())
}

/// The metric that each of the link's two ends reports for it.
fn metrics(lab: &Lab, (a, b): Link) -> Result<[f64; 2]> {
    let at = |node, other| {
        let entry = neighbor(lab, node, other)?.context("they are not neighbours")?;
        entry["metric"].as_f64().context("no metric")
    };
    Ok([at(a, b)?, at(b, a)?])
}

/// The JSON fields that may be null, empty or short of keys on one healthy node and not on another.
/// For example, `dropped` has a key only for each reason that has occurred.
const VARYING_FIELDS: [&str; 5] = ["avoiding", "delivery", "dropped", "spare", "warnings"];

/// Checks that `new` has each JSON field that `old` has, at every depth and with the same type, so
/// that scripts keep working after an upgrade. `VARYING_FIELDS` need only be present.
///
/// The two may come from different nodes, so values and the lengths of lists are not compared. But
/// a list must not become empty, and each of its new entries must have the fields of every old one.
fn expect_fields_kept(old: &Value, new: &Value) -> Result<()> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old.iter().try_for_each(|(key, value)| {
            let kept = new.get(key).with_context(|| format!("the field {key} has gone"))?;
            if VARYING_FIELDS.contains(&key.as_str()) {
                return Ok(());
            }
            expect_fields_kept(value, kept).with_context(|| format!("in the field {key}"))
        }),
        (Value::Array(old), Value::Array(new)) => old.iter().try_for_each(|old| {
            ensure!(!new.is_empty(), "a list that had {old} is empty");
            new.iter().try_for_each(|new| expect_fields_kept(old, new))
        }),
        _ => {
            ensure!(old.is_null() || discriminant(old) == discriminant(new), "{old} became {new}");
            Ok(())
        }
    }
}

impl Mesh<'_> {
    /// Like `eventually`, but updates the links' loss before each attempt, so that it keeps
    /// drifting during the wait.
    fn until<T>(&mut self, what: &str, mut attempt: impl FnMut(&Lab) -> Result<T>) -> Result<T> {
        eventually(what, || self.impair().and_then(|()| attempt(self.lab)))
    }

    /// Sets each link's loss for the current second, unless it is already set.
    fn impair(&mut self) -> Result<()> {
        let second = if self.links == Links::Drifting { self.began.elapsed().as_secs() } else { 0 };
        if self.impaired.replace(second) == Some(second) || self.links == Links::Clean {
            return Ok(());
        }
        chain(&CHAIN).into_iter().enumerate().try_for_each(|(index, link)| {
            self.lab.testbed.impair(link, Impairment::Loss(self.links.loss(index, second)))
        })
    }

    /// Forms the mesh with only the last release's programs, so that every file on disk is in that
    /// release's format.
    fn form(&mut self) -> Result<()> {
        self.lab.setup_program = released_program("srpctl")?;
        self.lab.prepare("", &chain(&CHAIN))?;
        self.impair()?;
        self.lab.start_released(&CHAIN)?;
        self.lab.wait_for_mesh()
    }

    /// Replaces a node's old daemon with the new one, which must load the old state files with no
    /// warning and know the same members. It starts with its links cut, so that it cannot learn
    /// them from a neighbour instead.
    fn upgrade(&mut self, node: usize) -> Result<()> {
        let known = self.lab.ask(node, "members")?;
        let mut links = chain(&CHAIN);
        links.retain(|(a, b)| [*a, *b].contains(&node));
        self.lab.stop(node)?;
        links.iter().try_for_each(|link| self.lab.cut(*link))?;
        self.lab.start(&[node])?;
        self.upgraded.insert(node);
        let (remembered, status) = (self.lab.ask(node, "members")?, self.lab.ask(node, "status")?);
        expect_fields_kept(&known, &remembered)?;
        let addresses_and_revocations = |members: &Value| -> Vec<_> {
            let entries = members.as_array().into_iter().flatten();
            entries.map(|member| [member["address"].clone(), member["revoked"].clone()]).collect()
        };
        ensure!(
            addresses_and_revocations(&known) == addresses_and_revocations(&remembered),
            "{known} became {remembered}"
        );
        ensure!(status["warnings"].as_array().is_some_and(Vec::is_empty), "{status}");
        self.lab.connect(&links)
    }

    /// Checks traffic between every ordered pair of nodes in the chain.
    fn expect_traffic(&mut self) -> Result<()> {
        CHAIN.into_iter().try_for_each(|source| {
            let others = CHAIN.into_iter().filter(|other| *other != source);
            self.expect_traffic_along(others.map(|other| path(source, other)).collect())
        })
    }

    /// Checks that, for each path, a fresh route discovery finds it, pings are answered in both
    /// address families, and the kernels forward along it. The paths are tried in parallel, and
    /// only those that fail are retried.
    fn expect_traffic_along(&mut self, mut paths: Vec<Vec<usize>>) -> Result<()> {
        let is_clean = self.links == Links::Clean;
        // On lossy links, `-w` makes ping keep sending until it has three answers or 3 s have
        // passed.
        let options = if is_clean { "-c 3 -i 0.01 -W 3" } else { "-c 3 -i 0.01 -w 3" };
        self.until(&format!("traffic follows {paths:?}"), |lab| {
            let start = |path: &Vec<usize>| -> Result<_> {
                let (source, destination) = (path[0], path[path.len() - 1]);
                let lookup =
                    lab.srpctl(source, &format!("route n{destination} --fresh")).start()?;
                Ok((source, destination, lookup))
            };
            let ping = |started: Result<(usize, usize, Running)>| -> Result<_> {
                let (source, destination, mut lookup) = started?;
                lookup.finish()?;
                Ok(FAMILIES.map(|family| lab.start_ping(source, destination, family, options)))
            };
            let lookups: Vec<_> = paths.iter().map(start).collect();
            let pings: Vec<_> = lookups.into_iter().map(ping).collect();
            let mut verdict = Ok(());
            for (path, pings) in std::mem::take(&mut paths).into_iter().zip(pings) {
                let answered = pings.and_then(|pings| {
                    pings.into_iter().try_for_each(|ping| {
                        let report = ping?.finish()?;
                        ensure!(!is_clean || report.contains(" 0% packet loss"), "{report}");
                        Ok(())
                    })
                });
                if let Err(error) = answered.and_then(|()| lab.expect_path(&path)) {
                    verdict = Err(error.context(format!("on {path:?}")));
                    paths.push(path);
                }
            }
            verdict
        })
    }

    /// Waits until the two ends of each link agree on its metric.
    fn expect_agreement(&mut self) -> Result<()> {
        chain(&CHAIN).into_iter().try_for_each(|link| self.expect_agreed_metric(link, 1.0))
    }

    /// Checks that lossy links have an ETX of at least 1.1 at both ends. Agreement alone proves
    /// little, because two ends that had measured no loss would agree too. Clean links have no loss
    /// to measure, so they are skipped.
    fn expect_loss_measured(&mut self) -> Result<()> {
        if self.links == Links::Clean {
            return Ok(());
        }
        chain(&CHAIN).into_iter().try_for_each(|link| self.expect_agreed_metric(link, 1.1))
    }

    /// Waits until both ends of `link` report an ETX of at least `least`, and agree to within
    /// `AGREEMENT`.
    fn expect_agreed_metric(&mut self, link: Link, least: f64) -> Result<()> {
        self.until(&format!("the ends of {link:?} agree on an ETX of {least} or more"), |lab| {
            let [a, b] = metrics(lab, link)?;
            ensure!(a.min(b) >= least && (a - b).abs() <= a * AGREEMENT, "they say {a} and {b}");
            Ok(())
        })
    }

    /// Checks `srpctl version`, which queries another member with an end-to-end message called a
    /// note. Nodes 2 and 4 are old, so node 0's note to node 3 and the answer must cross an old
    /// relay, and node 4 must be recognised as old. Node 1 must also list the features of its new
    /// neighbour, and none for its old one.
    fn ask_versions(&mut self) -> Result<()> {
        let ours = Command::new(program("srpctl")).arg("--version").run()?;
        for (member, version) in [(3, ours.trim().trim_start_matches("srpctl ")), (4, "0.1.0")] {
            let answer = self.until(&format!("n{member} says what it runs"), |lab| {
                lab.ask(0, &format!("version n{member}"))
            })?;
            let reads_notes =
                answer["features"].as_array().is_some_and(|all| all.contains(&"notes".into()));
            ensure!(answer["version"] == version && reads_notes == (member == 3), "{answer}");
        }
        let features = |other| {
            Ok::<_, anyhow::Error>(
                neighbor(self.lab, 1, other)?.context("no link")?["features"].clone(),
            )
        };
        let (new, old) = (features(0)?, features(2)?);
        ensure!(new[0] == "pacing" && old == serde_json::json!([]), "n1 sees {new} and {old}");
        Ok(())
    }

    /// Runs the new srpctl against the old daemon on node `old`, and the old srpctl against the new
    /// daemon on node `new`. Each command must work both ways, and the new daemon's JSON must have
    /// every field that the old one's has.
    fn cross_srpctl(&mut self, old: usize, new: usize) -> Result<()> {
        for (arguments, expected) in [
            ("status", "network"),
            ("neighbors", "METRIC"),
            ("members", "n0"),
            ("route n0", "n1 -> n0"),
            ("routes", "n1 -> n0"),
            ("topology", "n1"),
            ("metrics", "srp_link_metric{"),
            ("reload", "has not changed"),
        ] {
            self.until(&format!("`srpctl {arguments}` works across releases"), |lab| {
                let commands = || -> Result<[Command; 2]> {
                    Ok([lab.srpctl(old, arguments), lab.released_srpctl(new, arguments)?])
                };
                for mut command in commands()? {
                    let text = command.run()?;
                    ensure!(text.contains(expected), "{command:?} printed {text}");
                }
                if arguments == "metrics" {
                    return Ok(());
                }
                let [of_old, of_new] = commands()?.map(|mut command| command.arg("--json").json());
                let (of_old, of_new) = (of_old?, of_new?);
                // Both nodes are relays of one chain, so these two lists are equally long on each.
                if matches!(arguments, "neighbors" | "members") {
                    let length = |list: &Value| list.as_array().map(Vec::len);
                    ensure!(length(&of_old) == length(&of_new), "{of_old} became {of_new}");
                }
                expect_fields_kept(&of_old, &of_new)
            })?;
        }
        Ok(())
    }

    /// Checks that old daemons accept what the new srpctl issues from an authority that the old one
    /// created. A new member's certificate enters the chain at node 0 and its revocation at node 4,
    /// both old, and each must cross the mixed chain to the other end.
    fn enrol_and_revoke(&mut self) -> Result<()> {
        self.lab.setup_program = program("srpctl");
        self.lab.enroll(NEWCOMER, "authority")?;
        self.lab.connect(&[(0, NEWCOMER)])?;
        self.lab.start_released(&[NEWCOMER])?;
        self.expect_traffic_along(vec![vec![4, 3, 2, 1, 0, NEWCOMER]])?;

        let revocation = self.lab.revoke(NEWCOMER)?;
        self.lab.released_srpctl(4, "publish")?.arg(revocation).run()?;
        for node in CHAIN {
            self.until(&format!("n{node} has cut the newcomer off"), |lab| {
                let (members, routes) = (lab.ask(node, "members")?, lab.member_routes(node)?);
                ensure!(members[NEWCOMER]["revoked"] == true, "it has {members}");
                ensure!(neighbor(lab, node, NEWCOMER)?.is_none(), "it has a session");
                let addresses =
                    FAMILIES.map(|family| format!("{} ", lab.address(NEWCOMER, family)));
                let leads_there =
                    |route: &String| addresses.iter().any(|address| route.contains(address));
                ensure!(!routes.iter().any(leads_there), "it has {routes:?}");
                Ok(())
            })?;
        }
        self.lab.stop(NEWCOMER)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_is_not_kept_as_null_or_as_an_empty_list() {
        let old = json!([{"path": ["a", "b"], "delivery": 1.0}]);
        let is_kept = |new: Value| expect_fields_kept(&old, &new).is_ok();
        assert!(is_kept(json!([{"path": ["c"], "delivery": null, "added": 1}])));
        assert!(!is_kept(json!([{"path": null, "delivery": 1.0}])));
        assert!(!is_kept(json!([{"path": [], "delivery": 1.0}])));
        assert!(!is_kept(json!([{"path": [1], "delivery": 1.0}])));
        assert!(!is_kept(json!([{"path": ["c"], "delivery": 1.0}, {"path": ["c"]}])));
        assert!(!is_kept(json!([])));
    }
}
