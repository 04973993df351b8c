//! `srpsim` as a user runs it.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

/// The exit code, standard output and standard error.
fn srpsim(folder: &TempDir, line: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_srpsim"));
    let output = command.args(line.split(' ')).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn run(folder: &TempDir, arguments: &str) -> Value {
    let (code, stdout, stderr) = srpsim(folder, &format!("run --json {arguments}"));
    assert_eq!(code, 0, "{arguments}: {stderr}");
    serde_json::from_str(&stdout).unwrap()
}

fn folder_with(name: &str, text: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(name), text).unwrap();
    folder
}

#[test]
fn check_prints_a_line_for_each_route_and_fails_unless_all_are_correct() {
    let trace = r#"{"links": [{"a": "S", "b": "V", "up": [[0, 10]], "metric": 1.0},
                              {"a": "V", "b": "T", "up": [[4, 5]], "metric": 2.0}],
        "routes": [{"path": ["S", "V", "T"], "from": 3, "to": 6,
                    "metrics": [1.0, 2.2], "aggregate": "add", "delta_good": 0.5},
                   {"source": "S", "destination": "T", "next_hop": {"S": "V", "V": "T"},
                    "from": 6, "to": 7}]}"#;
    let (code, stdout, stderr) = srpsim(&folder_with("t.json", trace), "check t.json");
    let expected = r#"{"loop_free": true, "fresh": true, "weakly_fresh": true, "accurate": true}
{"loop_free": true, "fresh": false, "weakly_fresh": false, "accurate": null}
"#;
    assert_eq!((code, stdout.as_str()), (1, expected));
    assert!(stderr.contains("1 of 2 routes"), "{stderr}");
    assert_eq!(
        srpsim(
            &folder_with("t.json", &trace.replace("\"from\": 6", "\"from\": 4")),
            "check t.json"
        )
        .0,
        0
    );

    let (code, stdout, stderr) = srpsim(&folder_with("t.json", &trace[..200]), "check t.json");
    assert!(
        code == 78 && stdout.is_empty() && stderr.contains("t.json") && stderr.contains("line 3"),
        "{stderr}"
    );
}

#[test]
fn built_in_scenarios_end_as_they_say_and_their_traces_agree() {
    let folder = &TempDir::new().unwrap();
    for (name, path, correct) in [
        ("line", "S A B C T", true),
        ("broken-link", "S C D E T", true),
        ("lossy-shortcut", "S B C T", true),
        ("shorten", "S A B C T", true),
        ("rushing", "S A B T", true),
        ("hijack", "S A B T", true),
        ("tunnel", "S X M1 M2 Z T", false),
        ("hidden-colluder", "S V M1 M3 W T", false),
        ("lemma-2", "", false),
    ] {
        let summary = run(folder, &format!("{name} --trace t.json"));
        let expected = Some(path.split(' ').collect::<Vec<_>>()).filter(|_| !path.is_empty());
        assert_eq!(summary["flows"][0]["path"], json!(expected), "{name}");
        let (code, verdicts, _) = srpsim(folder, "check t.json");
        assert_eq!(code, i32::from(!correct), "{name}");
        assert!(!verdicts.is_empty() && !verdicts.contains(r#""weakly_fresh": false"#), "{name}");
    }
}

#[test]
fn a_thousand_nodes_find_their_routes() {
    let summary = run(&TempDir::new().unwrap(), "thousand");
    assert_eq!(
        (&summary["nodes"], &summary["in_use"]["fresh"]),
        (&json!(1000), &summary["in_use"]["routes"])
    );
    assert!(
        summary["flows"].as_array().unwrap().iter().all(|flow| flow["path"].is_array()),
        "{summary}"
    );
}

#[test]
fn a_run_with_movement_loss_and_reordering_follows_from_its_seed() {
    let folder = &TempDir::new().unwrap();
    let text = srpsim(folder, "list mobile").1.replace("seconds = 120", "seconds = 25");
    fs::write(folder.path().join("short.toml"), text).unwrap();
    let [first, again, other] =
        [7, 7, 8].map(|seed| run(folder, &format!("short.toml --seed {seed}")));
    assert_eq!(first, again);
    assert_ne!(first["frames"], other["frames"]);
    assert!(first["in_use"]["routes"].as_u64() > Some(30), "{first}");
}

#[test]
fn honest_neighbours_on_drifting_links_fail_under_one_epsilon_check_in_a_thousand() {
    for metric in ["etx", "reliability"] {
        let summary = run(&TempDir::new().unwrap(), &format!("drifting --metric {metric}"));
        let failed = summary["dropped"]["metric_disagreement"].as_u64().unwrap_or(0);
        let checks = summary["epsilon_checks"].as_u64().unwrap();
        assert!(checks > 10_000 && failed * 1000 < checks, "{metric}: {failed} of {checks}");
    }
}

#[test]
fn a_netjson_graph_is_routed_by_its_costs_and_its_names_stay_text() {
    let odd = "<b>&\u{1b}[2J";
    let link =
        |source, target, cost: f64| json!({"source": source, "target": target, "cost": cost});
    let graph = json!({
        "type": "NetworkGraph", "protocol": "OLSR", "version": "1", "metric": null,
        "nodes": [{"id": "a"}, {"id": odd}, {"id": "c"}, {"id": "alone"}],
        "links": [link("a", odd, 1.0), link(odd, "c", 1.5),
                  link("a", "c", 1.0), link("c", "a", 9.0)],
    });
    let folder = &folder_with("graph.json", &graph.to_string());
    assert_eq!(
        run(folder, "graph.json --from a --to c")["flows"][0]["path"],
        json!(["a", odd, "c"])
    );
    let (code, printed, _) = srpsim(folder, "run graph.json --from a --to c --svg map.svg");
    let svg = fs::read_to_string(folder.path().join("map.svg")).unwrap();
    assert!(code == 0 && !printed.contains('\u{1b}') && !svg.contains('\u{1b}'));
    assert!(
        svg.contains("&lt;b&gt;&amp;")
            && svg.matches("<line class='route'").count() == 2
            && !svg.contains("NaN"),
        "{svg}"
    );
}

#[test]
fn a_bad_scenario_is_explained() {
    for (text, cause) in [
        ("chains = [['a', 'b']]", "version = 1"),
        ("version = 1\nchain = []", "line 2: unknown field `chain`"),
        ("version = 1\nchains = [['a', 'b']]\nmedium.loss = 40", "`loss` is 40: use 0 to 1"),
        ("version = 1\nchains = [['a', 'b']]\nseconds = nan", "`seconds` is NaN"),
        ("version = 1\nchains = [['a', 'b', 'a']]", "listed twice"),
        ("version = 1\nchains = [['a', 'b']]\nflow = [{from = 'a', to = 'c'}]", "no node \"c\""),
        ("{\"type\": \"DeviceConfiguration\"}", "not \"NetworkGraph\""),
    ] {
        let (code, _, stderr) = srpsim(&folder_with("s", text), "run s");
        assert!(code == 78 && stderr.contains(cause), "{stderr}");
    }
    let folder = &folder_with("s", "version = 1\nchains = [['a', 'b']]");
    assert_eq!([srpsim(folder, "run nonesuch").0, srpsim(folder, "run s --svg ./s").0], [2, 2]);
}

#[test]
fn search_reports_what_it_covered() {
    let (code, stdout, _) = srpsim(&TempDir::new().unwrap(), "search --json --discoveries 3000");
    let report: Value = serde_json::from_str(&stdout).unwrap();
    assert!(
        code == 0
            && report["discoveries"].as_u64() >= Some(3000)
            && report["answered"].as_u64() > Some(1000)
    );
    let rows = report["worst_error"].as_array().unwrap();
    assert!(
        rows.iter().all(|row| row["vouched"].as_f64().unwrap() <= row["bound"].as_f64().unwrap())
            && rows.len() > 10
    );
}

#[test]
fn no_adversary_is_linked_into_srpd() {
    let mentions = |program: &str, symbol: &[u8]| {
        fs::read(program).unwrap().windows(symbol.len()).any(|bytes| bytes == symbol)
    };
    // The name by which a scenario asks for one of them.
    assert!(mentions(env!("CARGO_BIN_EXE_srpsim"), b"splice-out"));
    assert!(!mentions(env!("CARGO_BIN_EXE_srpd"), b"splice-out"));
}
