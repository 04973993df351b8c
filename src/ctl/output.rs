//! Text and JSON on standard output.

use std::io::{self, Write};

use crate::failure::Failure;

/// A command's result in both its forms.
pub struct Report {
    pub text: String,
    pub json: serde_json::Value,
}

impl Report {
    pub fn print(&self, json: bool) -> Result<(), Failure> {
        if json { say(&self.json.to_string()) } else { say(self.text.trim_end()) }
    }
}

/// Prints a line. A reader that has stopped reading, like `head`, is no failure.
pub fn say(line: &str) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::system("write the output", error))
        }
        _ => Ok(()),
    }
}

/// Aligns columns. A control character in a cell is shown as an escape, not obeyed.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let printable = |cell: String| -> String {
        let shown =
            |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
        cell.chars().map(shown).collect()
    };
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(printable)).collect();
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
pub fn list<const N: usize>(headings: [&str; N], rows: Vec<[String; N]>, none: &str) -> String {
    if rows.is_empty() {
        return format!("{none}\n");
    }
    table([headings.map(str::to_owned)].into_iter().chain(rows))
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
