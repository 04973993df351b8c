//! A picture of a run's end: the links, the adversaries, and the first flow's route.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use crate::medium::Medium;
use crate::mobility::Point;
use crate::run::Run;

const WIDTH: f64 = 800.0;
const MARGIN: f64 = 50.0;
/// Above this many nodes, only the route's ends and the adversaries get a label.
const LABELLED: usize = 60;
const STYLE: &str = "text{font:13px sans-serif;fill:#222;text-anchor:middle;\
    paint-order:stroke;stroke:#fff;stroke-width:3}\
    .link{stroke:#bbb}.down{stroke:#ccc;stroke-dasharray:2 4}.route{stroke:#0072b2;stroke-width:4}\
    .made-up{fill:none;stroke:#d55e00;stroke-width:4;stroke-dasharray:8 5}\
    .node{fill:#fff;stroke:#555}.on-route{fill:#0072b2}\
    .adversary{fill:#d55e00}.legend{text-anchor:start}";

fn escape(text: &str) -> String {
    let escaped = |c| match c {
        '&' => "&amp;".to_owned(),
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '\u{fffe}' | '\u{ffff}' => c.escape_default().to_string(),
        c if c.is_control() => c.escape_default().to_string(),
        c => c.to_string(),
    };
    text.chars().map(escaped).collect()
}

/// Places nodes so that distances on the page follow distances in hops (stress majorisation).
fn layout(size: usize, medium: &Medium) -> Vec<Point> {
    let mut adjacent = vec![Vec::new(); size];
    for (a, b) in medium.history.keys() {
        adjacent[*a].push(*b);
        adjacent[*b].push(*a);
    }
    let hops_from = |start: usize| {
        let (mut hops, mut frontier) = (vec![None; size], VecDeque::from([(start, 0u16)]));
        while let Some((node, distance)) = frontier.pop_front() {
            if hops[node].is_none() {
                hops[node] = Some(distance);
                frontier.extend(adjacent[node].iter().map(|next| (*next, distance + 1)));
            }
        }
        hops
    };
    let hops: Vec<Vec<Option<u16>>> = (0..size).map(hops_from).collect();
    let apart = hops.iter().flatten().flatten().max().map_or(1, |longest| longest + 1);
    let start = |node: usize| {
        (f64::from(hops[0][node].unwrap_or(apart)), (node as f64 * 0.618 * TAU).sin())
    };
    let mut places: Vec<Point> = (0..size).map(start).collect();
    for _ in 0..(100_000_000 / size.pow(2)).clamp(10, 500) {
        for node in 0..size {
            let (mut x, mut y, mut weights) = (0.0, 0.0, 0.0);
            for other in (0..size).filter(|other| *other != node) {
                let ideal = f64::from(hops[node][other].unwrap_or(apart));
                let (dx, dy) = (places[node].0 - places[other].0, places[node].1 - places[other].1);
                let (stretch, weight) =
                    (ideal / (dx * dx + dy * dy).sqrt().max(1e-6), ideal.powi(-2));
                x += weight * (places[other].0 + dx * stretch);
                y += weight * (places[other].1 + dy * stretch);
                weights += weight;
            }
            places[node] = (x / weights, y / weights);
        }
    }
    places
}

/// Scales places to the page. Returns them with the page's height.
fn fit(places: &[Point]) -> (Vec<Point>, f64) {
    let span = |axis: fn(&Point) -> f64| {
        let low = places.iter().map(axis).fold(f64::MAX, f64::min);
        (low, places.iter().map(axis).fold(f64::MIN, f64::max) - low)
    };
    let ((left, width), (top, height)) = (span(|place| place.0), span(|place| place.1));
    let scale = (WIDTH - 2.0 * MARGIN) / width.max(height).max(1e-6);
    let fitted =
        places.iter().map(|(x, y)| (MARGIN + (x - left) * scale, MARGIN + (y - top) * scale));
    (fitted.collect(), height * scale + 3.0 * MARGIN)
}

fn line(class: &str, (x1, y1): Point, (x2, y2): Point) -> String {
    if class == "made-up" {
        // Curved, so that it does not hide the real nodes between its ends.
        let (x, y) = ((x1 + x2) / 2.0, (y1 + y2) / 2.0 + MARGIN * 1.5);
        return format!(
            "<path class='{class}' d='M{x1:.1} {y1:.1}Q{x:.1} {y:.1} {x2:.1} {y2:.1}'/>\n"
        );
    }
    format!("<line class='{class}' x1='{x1:.1}' y1='{y1:.1}' x2='{x2:.1}' y2='{y2:.1}'/>\n")
}

/// Adversaries are squares, so that colour is not the only sign.
fn marker(class: &str, (x, y): Point, radius: f64) -> String {
    if class == "adversary" {
        let (x, y, side) = (x - radius, y - radius, 2.0 * radius);
        return format!(
            "<rect class='node {class}' x='{x:.1}' y='{y:.1}' width='{side}' height='{side}'/>\n"
        );
    }
    format!("<circle class='node {class}' cx='{x:.1}' cy='{y:.1}' r='{radius}'/>\n")
}

fn legend(y: f64) -> String {
    let entries = [
        ("route", "route"),
        ("link", "link"),
        ("down", "link now down"),
        ("made-up", "made-up link"),
        ("adversary", "adversary"),
    ];
    let entry = |((class, meaning), column): ((&str, &str), u32)| {
        let x = MARGIN + 145.0 * f64::from(column);
        let sample = match class {
            "adversary" => marker(class, (x + 20.0, y), 6.0),
            _ => format!("<path class='{class}' d='M{x} {y:.1}h30'/>\n"),
        };
        format!(
            "{sample}<text class='legend' x='{}' y='{:.1}'>{meaning}</text>\n",
            x + 36.0,
            y + 4.0
        )
    };
    entries.into_iter().zip(0..).map(entry).collect()
}

pub fn draw(run: &Run) -> String {
    let (size, medium) = (run.names.len(), &run.world.medium);
    let (places, height) = fit(&run.places.clone().unwrap_or_else(|| layout(size, medium)));
    let route = run.flows.iter().find_map(|flow| run.route(flow)).unwrap_or_default();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height:.0}' \
         viewBox='0 0 {WIDTH} {height:.0}'>\n\
         <style>{STYLE}</style>\n<rect width='100%' height='100%' fill='#fff'/>\n"
    );
    for (a, b) in medium.history.keys() {
        let up = medium.in_range(*a).contains_key(b);
        // Where nodes move, every link that ever was would fill the page.
        if up || run.places.is_none() {
            svg += &line(if up { "link" } else { "down" }, places[*a], places[*b]);
        }
    }
    for hop in route.windows(2) {
        let class = if medium.record(hop[0], hop[1]).is_some() { "route" } else { "made-up" };
        svg += &line(class, places[hop[0]], places[hop[1]]);
    }
    for (node, (x, y)) in places.iter().copied().enumerate() {
        let hostile = !run.world.is_correct(node);
        let class = if hostile {
            "adversary"
        } else if route.contains(&node) {
            "on-route"
        } else {
            "plain"
        };
        svg += &marker(class, (x, y), if size <= LABELLED { 8.0 } else { 3.5 });
        if size <= LABELLED || hostile || [route.first(), route.last()].contains(&Some(&node)) {
            svg += &format!(
                "<text x='{x:.1}' y='{:.1}'>{}</text>\n",
                y - 14.0,
                escape(&run.names[node])
            );
        }
    }
    svg + &legend(height - MARGIN / 2.0) + "</svg>\n"
}
