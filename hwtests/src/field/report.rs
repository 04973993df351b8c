//! The report of a trial, as Markdown. It calls the machines n0, n1 and so on.

use std::fmt;

pub(super) enum Verdict {
    Passed,
    Failed(String),
    /// Why the check could not be made.
    Skipped(&'static str),
}

pub(super) struct Table {
    headings: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(super) fn new(headings: impl IntoIterator<Item: ToString>) -> Self {
        let headings = headings.into_iter().map(|heading| heading.to_string()).collect();
        Self { headings, rows: Vec::new() }
    }

    pub(super) fn add(&mut self, row: impl IntoIterator<Item: ToString>) {
        self.rows.push(row.into_iter().map(|cell| cell.to_string()).collect());
    }
}

/// The outcome of a check, with the figures that it got before any failure.
pub(super) struct Check {
    pub name: &'static str,
    pub verdict: Verdict,
    pub figures: Table,
}

pub(super) struct Report {
    /// A sentence about the radio settings.
    pub settings: String,
    pub machines: Table,
    pub checks: Vec<Check>,
    /// After a failure, headings and the text that the machines gave.
    pub diagnoses: Vec<(String, String)>,
}

impl Report {
    pub(super) fn passed(&self) -> bool {
        !self.checks.iter().any(|check| matches!(check.verdict, Verdict::Failed(_)))
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => write!(f, "passed"),
            Self::Failed(_) => write!(f, "FAILED"),
            Self::Skipped(reason) => write!(f, "skipped, as {reason}"),
        }
    }
}

/// Text that Markdown shows as it is, on one line.
fn escaped(text: &str) -> String {
    let escape = |c: char| match c {
        _ if c.is_control() => "?".to_owned(),
        _ if r"\`*|<[&".contains(c) => format!("\\{c}"),
        _ => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// Text as an indented code block.
fn block(text: &str) -> String {
    text.lines().map(|line| format!("    {}\n", line.replace(char::is_control, "?"))).collect()
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line =
            |cells: &[String]| Vec::from_iter(cells.iter().map(|it| escaped(it))).join(" | ");
        writeln!(f, "| {} |\n|{}", line(&self.headings), "---|".repeat(self.headings.len()))?;
        self.rows.iter().try_for_each(|row| writeln!(f, "| {} |", line(row)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let outcome = if self.passed() { "passed" } else { "FAILED" };
        write!(f, "# srp field trial: {outcome}\n\n{}\n\n{}", self.settings, self.machines)?;
        for Check { name, verdict, figures } in &self.checks {
            write!(f, "\n## {name}: {verdict}\n")?;
            if !figures.rows.is_empty() {
                write!(f, "\n{figures}")?;
            }
            if let Verdict::Failed(cause) = verdict {
                write!(f, "\n{}", block(cause))?;
            }
        }
        (self.diagnoses.iter())
            .try_for_each(|(heading, text)| write!(f, "\n## {heading}\n\n{}", block(text)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_machine_says_stays_text() {
        let mut table = Table::new(["Model"]);
        table.add(["a|b <i>\x1b[2J\n# c"]);
        assert_eq!(table.to_string(), "| Model |\n|---|\n| a\\|b \\<i>?\\[2J?# c |\n");
        assert_eq!(block("# a\x1b\n```"), "    # a?\n    ```\n");
    }
}
