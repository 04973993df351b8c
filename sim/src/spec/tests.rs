use serde_json::{Value, json};

use super::Trace;

/// S-A-B-C-T is up throughout, except A-B, which is up from 4 to 5. X-Y is far away.
fn links() -> Value {
    json!([
        {"a": "S", "b": "A", "up": [[0, 10]], "metric": 0.1},
        {"a": "B", "b": "A", "up": [[4, 5]], "metric": 0.2},
        {"a": "B", "b": "C", "up": [[0, 10]], "metric": 3.0},
        {"a": "C", "b": "T", "up": [[0, 2]]},
        {"a": "T", "b": "C", "up": [[2, 10]]},
        {"a": "X", "b": "Y", "up": [[0, 10]]},
    ])
}

fn judge(links: Value, route: Value) -> Result<(bool, bool, bool, Option<bool>), String> {
    let trace: Trace = serde_json::from_value(json!({"links": links, "routes": [route]})).unwrap();
    let verdict = trace.judge()?[0];
    Ok((verdict.loop_free, verdict.fresh, verdict.weakly_fresh, verdict.accurate))
}

fn explicit(path: &str, from: f64, to: f64) -> Value {
    json!({"path": path.chars().collect::<Vec<_>>(), "from": from, "to": to})
}

fn with(mut route: Value, more: Value) -> Value {
    route.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    route
}

#[test]
fn each_link_must_be_up_at_some_moment_not_all_at_once() {
    let fresh = |path, from, to| judge(links(), explicit(path, from, to)).unwrap().1;
    assert!(fresh("SABCT", 0.0, 10.0) && fresh("TCBAS", 4.2, 4.3));
    assert!(fresh("SABCT", 5.0, 6.0) && fresh("SABCT", 3.0, 4.0) && fresh("CT", 1.0, 1.0));
    assert!(!fresh("SABCT", 5.1, 6.0) && !fresh("SABCT", 3.0, 3.9) && !fresh("ST", 0.0, 10.0));
}

#[test]
fn a_repeated_node_is_a_loop_however_fresh_the_links() {
    assert_eq!(judge(links(), explicit("SASAB", 0.0, 10.0)), Ok((false, true, true, None)));
}

#[test]
fn weak_freshness_needs_a_real_detour_between_intermediate_nodes() {
    let weakly = |path, from| {
        let (_, fresh, weakly, _) = judge(links(), explicit(path, from, 10.0)).unwrap();
        assert!(!fresh);
        weakly
    };
    assert!(weakly("SACT", 0.0) && weakly("SAXYCT", 0.0));
    assert!(!weakly("SACT", 6.0), "the detour was down");
    assert!(!weakly("SBCT", 0.0) && !weakly("SABT", 0.0), "an end's own link must be real");
    assert!(!weakly("SAXY", 0.0), "nothing connects the two parts");
}

#[test]
fn accuracy_compares_the_aggregates_and_accepts_equality() {
    let accurate = |aggregate: &str, metrics: [f64; 3], delta: f64| {
        let claim = json!({"metrics": metrics, "aggregate": aggregate, "delta_good": delta});
        judge(links(), with(explicit("SABC", 0.0, 10.0), claim)).unwrap().3.unwrap()
    };
    assert!(accurate("add", [0.3, 0.0, 3.0], 0.0) && accurate("add", [0.1, 0.2, 3.5], 0.5));
    assert!(!accurate("add", [0.1, 0.2, 3.5], 0.49) && !accurate("add", [0.1, 0.2, 2.5], 0.49));
    assert!(
        accurate("product", [0.2, 0.2, 3.0], 0.06) && !accurate("product", [0.2, 0.2, 3.0], 0.05)
    );
    assert!(accurate("max", [2.9, 2.9, 3.0], 0.0) && !accurate("max", [3.1, 0.2, 3.0], 0.0));
    assert!(accurate("min", [0.1, 9.0, 9.0], 0.0) && !accurate("min", [0.2, 0.2, 3.0], 0.0));
}

#[test]
fn a_link_without_an_actual_metric_is_never_accurate() {
    let claim = json!({"metrics": [1.0], "aggregate": "add", "delta_good": 1e9});
    for path in ["CT", "ST"] {
        assert_eq!(
            judge(links(), with(explicit(path, 0.0, 10.0), claim.clone())).unwrap().3,
            Some(false)
        );
    }
}

#[test]
fn an_implicit_route_is_followed_hop_by_hop() {
    let implicit =
        |hops| json!({"source": "S", "destination": "B", "next_hop": hops, "from": 0, "to": 9});
    let good = implicit(json!({"S": "A", "A": "B", "B": "S"}));
    assert_eq!(judge(links(), good.clone()), Ok((true, true, true, None)));
    let total = json!({"metric": 0.3, "aggregate": "add", "delta_good": 0});
    assert_eq!(judge(links(), with(good, total)).unwrap().3, Some(true));
    assert_eq!(
        judge(links(), implicit(json!({"S": "A", "A": "S"}))),
        Ok((false, false, false, None))
    );
    assert_eq!(judge(links(), implicit(json!({"S": "A"}))), Ok((true, false, false, None)));
}

#[test]
fn a_trace_that_makes_no_sense_is_refused_not_judged() {
    let route = explicit("SA", 0.0, 1.0);
    for (bad, cause) in [
        (explicit("S", 0.0, 1.0), "two nodes"),
        (explicit("SA", 2.0, 1.0), "after `to`"),
        (json!({"from": 0, "to": 1}), "give either"),
        (with(route.clone(), json!({"metrics": [1]})), "needs an `aggregate`"),
        (
            with(route.clone(), json!({"metrics": [1, 2], "aggregate": "add", "delta_good": 1})),
            "1 links and 2",
        ),
    ] {
        let message = judge(links(), bad).unwrap_err();
        assert!(message.starts_with("route 1: ") && message.contains(cause), "{message}");
    }
    for (bad, cause) in [
        (json!([{"a": "S", "b": "S", "up": []}]), "to itself"),
        (json!([{"a": "S", "b": "A", "up": [[2, 1]]}]), "earlier time"),
        (
            json!([{"a": "S", "b": "A", "up": [], "metric": 1},
                   {"a": "A", "b": "S", "up": [], "metric": 2}]),
            "another metric",
        ),
    ] {
        assert!(judge(bad, route.clone()).unwrap_err().contains(cause), "{cause}");
    }
}
