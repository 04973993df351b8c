//! How a message grows: typed fields after those of version 1, which released nodes ignore.

use crate::codec::{Codec, Malformed, Reader};

/// A type byte, a length byte and a value, repeated until the message ends. A reader passes over
/// the types that it does not know, and over bytes after the part of a value that it knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions(Vec<(u8, Vec<u8>)>);

/// The types in use. A number is never given another meaning.
#[derive(Clone, Copy)]
pub enum Extension {
    /// In a report or a note: what its sender supports.
    Features = 1,
    /// In a hello: a `Beacon`.
    Beacon = 2,
    /// In a note: the version of its sender's program, as text.
    Release = 3,
    /// In a note: asks for a note in return, with the fields of the types listed.
    Request = 4,
}

impl Extensions {
    pub fn with(mut self, kind: Extension, value: &impl Codec) -> Self {
        self.0.push((kind as u8, value.to_bytes()));
        self
    }

    pub fn read<T: Codec>(&self, kind: Extension) -> Option<T> {
        let (_, value) = self.0.iter().find(|(number, _)| *number == kind as u8)?;
        Reader::new(value).get().ok()
    }
}

impl Codec for Extensions {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|field| field.put(out));
    }

    /// Never fails: version 1 lets any bytes follow a message.
    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut rest = Reader::new(input.rest());
        Ok(Self(std::iter::from_fn(|| rest.get().ok()).collect()))
    }
}

/// What a hello says of itself and of its sender's links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    /// Counts the sender's hellos, so that loss can be measured on them alone.
    pub number: u32,
    /// The seconds between its periodic hellos.
    pub interval: u16,
    /// How many neighbours it has on this interface, up to 255.
    pub neighbors: u8,
    /// How many of the frame's tags, from the first, are for neighbours with a strong link.
    pub strong: u8,
}
crate::codec::fields!(Beacon { number, interval, neighbors, strong });

/// What a node supports beyond wire version 1, one bit each. A released node announces none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub u32);
crate::codec::fields!(Features { 0 });

impl Features {
    /// It keeps to a share of the channel, and its hellos carry a `Beacon`.
    pub(crate) const PACING: Self = Self(1);
    /// It reads notes.
    const NOTES: Self = Self(2);
    /// All that this release supports.
    pub const OURS: Self = Self(Self::PACING.0 | Self::NOTES.0);

    pub fn contains(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }

    /// The names of those that this release knows.
    pub fn names(self) -> Vec<&'static str> {
        let known = [(Self::PACING, "pacing"), (Self::NOTES, "notes")].into_iter();
        known.filter(|(feature, _)| self.contains(*feature)).map(|(_, name)| name).collect()
    }
}
