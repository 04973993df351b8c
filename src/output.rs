//! Text and JSON on standard output.

use std::fmt::Display;
use std::io::{
    IsTerminal, Write, {self},
};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::failure::Failure;

/// A command's result, both as text and as JSON.
pub(crate) struct Report {
    pub text: String,
    pub json: serde_json::Value,
}

impl Report {
    pub(crate) fn print(&self, json: bool) -> Result<(), Failure> {
        if json { say(&self.json.to_string()) } else { say(self.text.trim_end()) }
    }

    /// Prints on standard error, for a command whose standard output holds a file.
    pub(crate) fn print_aside(&self, json: bool) {
        let text = if json { self.json.to_string() } else { self.text.trim_end().to_owned() };
        let _ = writeln!(io::stderr(), "{text}");
    }
}

static COLOUR: AtomicBool = AtomicBool::new(false);

/// Each value is the ANSI SGR code for the style.
#[derive(Clone, Copy)]
pub(crate) enum Style {
    Plain = 0,
    Heading = 1,
    Bad = 31,
    Good = 32,
    Wary = 33,
}

pub(crate) fn colour_if_terminal() {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let wanted = set("NO_COLOR").is_none() && set("TERM").is_none_or(|term| term != "dumb");
    COLOUR.store(wanted && io::stdout().is_terminal(), Ordering::Relaxed);
}

pub(crate) fn paint(style: Style, text: &str) -> String {
    let coloured = COLOUR.load(Ordering::Relaxed);
    if coloured { format!("\x1b[{}m{text}\x1b[0m", style as u8) } else { text.to_owned() }
}

/// Prints a line. It is not an error if the reader has closed the pipe, as `head` does.
pub(crate) fn say(line: &str) -> Result<(), Failure> {
    try_say(line).map(drop)
}

/// Prints a warning on standard error.
pub(crate) fn warn(text: impl Display) {
    let _ = writeln!(io::stderr(), "srpctl: warning: {text}");
}

/// Asks a question to which the default answer is no. `None` if standard input is not a terminal.
pub(crate) fn confirm(question: &str) -> Option<bool> {
    io::stdin().is_terminal().then(|| {
        let (_, mut answer) = (write!(io::stderr(), "{question} [y/N] "), String::new());
        io::stdin().read_line(&mut answer).is_ok() && answer.trim().starts_with(['y', 'Y'])
    })
}

/// Prints a line as `say` does, and returns false if the reader has closed the pipe.
pub(crate) fn try_say(line: &str) -> Result<bool, Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::system("write the output", error))
        }
        outcome => Ok(outcome.is_ok()),
    }
}

/// Escapes control characters, so that the terminal displays them and does not act on them.
pub(crate) fn printable(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

/// Formats rows as lines of text with aligned columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// A table under a row of headings, or the sentence `none` if it has no rows.
pub(crate) fn list<const N: usize>(
    headings: [&str; N],
    rows: Vec<[String; N]>,
    none: &str,
) -> String {
    if rows.is_empty() {
        return format!("{none}\n");
    }
    let text = table([headings.map(str::to_owned)].into_iter().chain(rows));
    let (headings, rows) = text.split_once('\n').unwrap_or_default();
    format!("{}\n{rows}", paint(Style::Heading, headings))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_align_and_text_stays_text() {
        let rows = vec![["é", "1"].map(String::from), ["a\x1b\n", ""].map(String::from)];
        assert_eq!(list(["NAME", "N"], rows, ""), "NAME       N\né          1\na\\u{1b}\\n\n");
    }
}
