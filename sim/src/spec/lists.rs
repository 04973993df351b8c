//! Deserialisers for a trace's lists and maps, which say which entry is at fault.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Reads a list, and starts an error with the entry's noun and number, as in "route 3: ".
struct Numbered<T>(&'static str, PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Numbered<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a list of {}s", self.0)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
        let mut entries = Vec::new();
        loop {
            match list.next_element() {
                Ok(Some(entry)) => entries.push(entry),
                Ok(None) => return Ok(entries),
                Err(error) => {
                    let number = entries.len() + 1;
                    return Err(Error::custom(format!("{} {number}: {error}", self.0)));
                }
            }
        }
    }
}

pub(super) fn links<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    input.deserialize_seq(Numbered("link", PhantomData))
}

pub(super) fn routes<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    input.deserialize_seq(Numbered("route", PhantomData))
}

/// Reads a map from node to next hop. A plain map would silently keep the last of two entries.
struct NextHops;

impl<'de> Visitor<'de> for NextHops {
    type Value = Option<BTreeMap<String, String>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map from each node to its next hop")
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut next_hops = BTreeMap::new();
        while let Some((node, next)) = map.next_entry::<String, String>()? {
            if next_hops.get(&node).is_some_and(|earlier| *earlier != next) {
                return Err(Error::custom(format!("{node:?} has two next hops")));
            }
            next_hops.insert(node, next);
        }
        Ok(Some(next_hops))
    }
}

pub(super) fn next_hops<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<BTreeMap<String, String>>, D::Error> {
    input.deserialize_any(NextHops)
}
