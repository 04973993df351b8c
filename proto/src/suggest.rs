//! Spelling suggestions for error messages.

/// Returns ` (did you mean X?)`, where X is the word of `known` at the least edit distance from
/// `typed`, ignoring case. Returns an empty string if no word is close.
pub fn hint<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let (lower, limit) = (typed.to_lowercase(), (typed.len() / 3).max(1));
    let distance = |word: &str| strsim::osa_distance(&lower, &word.to_lowercase());
    let may_be_near = |word: &&str| *word != typed && word.len().abs_diff(typed.len()) <= limit;
    let near = known.into_iter().filter(may_be_near).map(|word| (distance(word), word));
    let nearest = near.filter(|(distance, _)| *distance <= limit && *distance < typed.len()).min();
    nearest.map(|(_, word)| format!(" (did you mean {word}?)")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_word_is_offered() {
        let hint = |typed| hint(typed, ["barn", "drone", "a"]);
        assert_eq!(
            [hint("bran"), hint("Drones")],
            [" (did you mean barn?)", " (did you mean drone?)"]
        );
        assert_eq!([hint("tractor"), hint("b"), hint("barn")], ["", "", ""]);
    }
}
