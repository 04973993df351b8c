//! The scenarios that `srpsim list` offers.

macro_rules! built_in {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../scenarios/", $name, ".toml")))),*]
    };
}

/// Each scenario's name and TOML text. The text's first line is a comment that describes it.
pub const BUILT_IN: &[(&str, &str)] = built_in![
    "line",
    "broken-link",
    "lossy-shortcut",
    "drifting",
    "mobile",
    "thousand",
    "field",
    "room",
    "shorten",
    "rushing",
    "hijack",
    "tunnel",
    "hidden-colluder",
    "lemma-2"
];
