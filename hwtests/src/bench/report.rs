//! Summarises benchmark samples as medians, ranges and ratios to srp, and writes them as a Markdown
//! table, JSON and an SVG chart.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Serialize;

use super::Sample;

/// The median, or NaN if there are no values.
pub(super) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let middle = |index: usize| values.get(index / 2).copied().unwrap_or(f64::NAN);
    (middle(values.len().saturating_sub(1)) + middle(values.len())) / 2.0
}

/// One contender's results for one measure on one back end.
#[derive(Serialize)]
struct Cell {
    contender: String,
    median: f64,
    least: f64,
    most: f64,
    runs: usize,
    /// At least one sample was only a lower bound, so the median is shown as one too.
    at_least: bool,
    /// This median divided by srp's. `None` for srp itself, and if srp has no positive median.
    ratio: Option<f64>,
}

/// Every contender's results for one measure on one back end.
#[derive(Serialize)]
struct Row {
    measure: String,
    backend: String,
    results: Vec<Cell>,
}

/// Groups items by a key, in the order of first appearance.
fn grouped<T, K: PartialEq>(items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<Vec<T>> {
    let mut groups: Vec<Vec<T>> = Vec::new();
    for item in items {
        match groups.iter_mut().find(|group| key(&group[0]) == key(&item)) {
            Some(group) => group.push(item),
            None => groups.push(vec![item]),
        }
    }
    groups
}

/// Builds a row from one or more samples, which must all have the same measure and back end.
fn summarise(samples: Vec<Sample>) -> Row {
    let (measure, backend) = (samples[0].figure.measure.clone(), samples[0].backend.clone());
    let cell = |samples: Vec<Sample>| {
        let values = || samples.iter().map(|sample| sample.figure.value);
        Cell {
            contender: samples[0].contender.clone(),
            median: median(values().collect()),
            least: values().fold(f64::INFINITY, f64::min),
            most: values().fold(f64::NEG_INFINITY, f64::max),
            runs: samples.len(),
            at_least: samples.iter().any(|sample| sample.figure.at_least),
            ratio: None,
        }
    };
    let mut results: Vec<_> =
        grouped(samples, |sample| sample.contender.clone()).into_iter().map(cell).collect();
    let srp_median =
        results.iter().find(|result| result.contender == "srp").map(|result| result.median);
    for peer in results.iter_mut().filter(|result| result.contender != "srp") {
        peer.ratio = srp_median
            .filter(|srp_median| *srp_median > 0.0)
            .map(|srp_median| peer.median / srp_median);
    }
    Row { measure, backend, results }
}

/// Formats a value to three significant figures, but with at most three decimals and with no
/// rounding of the integer digits.
fn number(value: f64) -> String {
    let decimals = (2.0 - value.abs().max(0.1).log10().floor()).max(0.0) as usize;
    format!("{value:.decimals$}")
}

impl Cell {
    fn shown(&self) -> String {
        format!("{}{}", if self.at_least { "≥ " } else { "" }, number(self.median))
    }
}

fn table(rows: &[Row]) -> String {
    let mut text =
        "| Measure | On | Who | Median | Range | Runs | × srp |\n|---|---|---|---|---|---|---|\n"
            .to_owned();
    for Row { measure, backend, results } in rows {
        for (index, cell) in results.iter().enumerate() {
            let [measure, backend] =
                [measure, backend].map(|label| if index == 0 { label } else { "" });
            let range = if cell.runs > 1 {
                format!("{}–{}", number(cell.least), number(cell.most))
            } else {
                String::new()
            };
            let (who, median, ratio) =
                (&cell.contender, cell.shown(), cell.ratio.map(number).unwrap_or_default());
            text += &format!(
                "| {measure} | {backend} | {who} | {median} | {range} | {} | {ratio} |\n",
                cell.runs
            );
        }
    }
    text
}

/// Draws a bar chart of the medians for each row that has more than one contender. Each chart has
/// its own linear scale, and goes in whichever of two columns is shorter.
fn chart(rows: &[Row]) -> String {
    let (mut shapes, mut bottoms) = (String::new(), [10, 10]);
    for row in rows.iter().filter(|row| row.results.len() > 1) {
        let column = usize::from(bottoms[1] < bottoms[0]);
        let (x, y) = (10 + 480 * column, &mut bottoms[column]);
        let title =
            format!("{} ({})", row.measure, row.backend).replace('&', "&amp;").replace('<', "&lt;");
        shapes += &format!("<text x='{x}' y='{}' font-weight='bold'>{title}</text>\n", *y + 12);
        let longest = row.results.iter().map(|cell| cell.median).fold(f64::MIN_POSITIVE, f64::max);
        for cell in &row.results {
            *y += 18;
            let width = (cell.median / longest * 300.0).max(1.0);
            let colour = if cell.contender == "srp" { "#1b6ac9" } else { "#a6adb5" };
            let (bar, line) = (x + 85, *y + 12);
            shapes += &format!(
                "<text x='{x}' y='{line}'>{}</text>\
                 <rect x='{bar}' y='{y}' width='{width:.1}' height='14' fill='{colour}'/>\
                 <text x='{:.1}' y='{line}'>{}</text>\n",
                cell.contender,
                bar as f64 + width + 5.0,
                cell.shown(),
            );
        }
        *y += 34;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 970 {}' font-family='sans-serif' \
         font-size='11'>\n<rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n",
        bottoms[0].max(bottoms[1])
    )
}

/// Reads the samples in `files`, writes `results.json`, `results.md` and `results.svg` in `folder`,
/// and prints the table.
pub(super) fn write(folder: &Path, files: &[PathBuf]) -> Result<()> {
    let mut samples: Vec<Sample> = Vec::new();
    for file in files {
        // Skip lines that are not JSON, because a run in the VM mixes other output with the
        // samples.
        for line in fs::read_to_string(file)?.lines().filter(|line| line.starts_with('{')) {
            samples.push(serde_json::from_str(line)?);
        }
    }
    ensure!(!samples.is_empty(), "there are no samples");
    let by_measure = grouped(samples, |sample| sample.figure.measure.clone()).into_iter();
    let rows: Vec<_> = by_measure
        .flat_map(|all| grouped(all, |sample| sample.backend.clone()))
        .map(summarise)
        .collect();
    fs::create_dir_all(folder)?;
    fs::write(folder.join("results.json"), serde_json::to_string_pretty(&rows)?)?;
    fs::write(folder.join("results.md"), table(&rows))?;
    fs::write(folder.join("results.svg"), chart(&rows))?;
    print!("{}", table(&rows));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::Figure;

    #[test]
    fn a_row_has_medians_ranges_and_ratios() {
        let sample = |(who, value): (&str, f64)| Sample {
            trial: "silent_link".into(),
            seed: 1,
            backend: "hwsim".into(),
            contender: who.into(),
            figure: Figure { at_least: value > 20.0, ..Figure::new("Outage, s", value) },
        };
        let samples = [("srp", 0.4), ("peer", 30.0), ("srp", 0.1), ("peer", 10.0), ("srp", 0.2)];
        let text = table(&[summarise(samples.map(sample).into())]);
        let rows = "| Outage, s | hwsim | srp | 0.200 | 0.100–0.400 | 3 |  |\n\
                    |  |  | peer | ≥ 20.0 | 10.0–30.0 | 2 | 100 |\n";
        assert!(text.ends_with(rows), "{text}");
    }
}
