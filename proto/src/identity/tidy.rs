//! Repairs TOML that was damaged by an editor or a chat program: curly quotes, code fences, changed
//! letter case and wrapped base64.

/// Keys whose values mean the same in any letter case, and have no spaces.
const CASELESS_KEYS: [&str; 6] = ["format", "mode", "metric", "prefix", "prefix6", "bssid"];
/// Keys whose values are base64, which may have been wrapped.
const BASE64_KEYS: [&str; 5] = ["certificate", "key_log", "secret_key", "public_key", "authority"];

/// Returns the repaired text. Every line keeps its number, so that errors point to the right line.
pub(super) fn tidy(text: &str) -> String {
    let straighten_quotes = |line: &str| {
        let line = line.trim();
        if line.contains(['"', '\'']) {
            line.to_owned()
        } else {
            line.replace(['“', '”', '„'], "\"")
        }
    };
    let mut lines: Vec<String> = text.split('\n').map(straighten_quotes).collect();
    for index in 0..lines.len() {
        let line = &lines[index];
        let is_word =
            |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "_[] \t".contains(c));
        if line.starts_with("```") {
            lines[index].clear();
        } else if line.starts_with('[') && is_word(line.split('#').next().unwrap_or_default()) {
            lines[index].make_ascii_lowercase();
        } else if let Some((key, value)) = line.split_once('=').filter(|(key, _)| is_word(key)) {
            let (key, mut value) = (key.trim().to_ascii_lowercase(), value.trim().to_owned());
            if BASE64_KEYS.contains(&key.as_str()) && value.matches('"').count() == 1 {
                join_wrapped(&mut value, &mut lines[index + 1..]);
            }
            if CASELESS_KEYS.contains(&key.as_str()) {
                value = value.to_ascii_lowercase().replace([' ', '\t'], "");
            }
            if !key.is_empty() && !value.is_empty() {
                lines[index] = format!("{key} = {value}");
            }
        }
    }
    lines.join("\n")
}

/// Rejoins a wrapped base64 string: appends its continuation lines in `rest` to `value`, and leaves
/// those lines empty. Does nothing if the closing quote is missing.
fn join_wrapped(value: &mut String, rest: &mut [String]) {
    let is_base64 =
        |line: &str| line.chars().all(|c| c.is_ascii_alphanumeric() || "+/=".contains(c));
    let end = rest.iter().position(|line| !is_base64(line));
    if let Some(end) = end.filter(|end| rest[*end].strip_suffix('"').is_some_and(is_base64)) {
        value.extend(rest[..=end].iter_mut().map(std::mem::take));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_quotes_fences_and_wrapping_are_undone_and_free_text_is_not() {
        let pasted = "```toml\n  Format= “ SRP-Bundle ”\t\n[Network]\nCERTIFICATE = \
                \"Ab\nCd\n\n+e==\"\nssid = \" “A” \"\n```";
        let clean = "\nformat = \"srp-bundle\"\n[network]\ncertificate = \
                \"AbCd+e==\"\n\n\n\nssid = \" “A” \"\n";
        assert_eq!(tidy(pasted), clean);
        let cut_off = "certificate = \"Ab\nchannel = 1\nssid = \"a\"";
        assert_eq!(tidy(cut_off), cut_off);
    }
}
