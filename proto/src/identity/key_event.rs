//! Key events: the signed statements that change the authority's own keys.

use std::sync::Arc;

use ring::signature::Ed25519KeyPair;

use super::certificate::is_signed_by;
use super::{Fingerprint, Network};
use crate::codec::{Codec, Malformed, Reader, fields};

const FORMAT: u8 = 1;
/// The most certificates that one event can keep.
pub(super) const MAX_KEPT: usize = 32_768;
/// As many fingerprints as fit in one frame beside an event's header.
const PER_PAGE: usize = 52;

/// What a key event does with its `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// Names the *recovery key*. Signed by the authority's key.
    Pin = 1,
    /// Replaces the authority's key. Signed by the key that it replaces.
    Rotation = 2,
    /// Replaces the authority's key, and undoes every event since the pin. Signed by the recovery
    /// key.
    Recovery = 3,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pin => "pin",
            Self::Rotation => "rotation",
            Self::Recovery => "recovery",
        }
    }
}

impl Codec for EventKind {
    fn put(&self, out: &mut Vec<u8>) {
        (FORMAT, *self as u8).put(out);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let found: (u8, u8) = input.get()?;
        let kinds = [Self::Pin, Self::Rotation, Self::Recovery];
        kinds.into_iter().find(|kind| (FORMAT, *kind as u8) == found).ok_or(Malformed)
    }
}

/// The signed part of a key event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventHeader {
    pub kind: EventKind,
    /// The event that this one follows: the pin for a recovery, and zeros for the first event.
    pub parent: Fingerprint,
    /// Of two recoveries, the one with the higher number is in force. Zero in other events.
    pub number: u16,
    /// An Ed25519 public key.
    pub key: [u8; 32],
    /// How many certificates the event keeps.
    pub kept: u16,
    /// The hash of the first [`Page`] of their fingerprints.
    pub first_page: Fingerprint,
    pub signature: [u8; 64],
}
fields!(EventHeader { kind, parent, number, key, kept, first_page, signature });

impl EventHeader {
    fn body(&self) -> Vec<u8> {
        let mut bytes = self.to_bytes();
        bytes.truncate(bytes.len() - self.signature.len());
        bytes
    }

    fn signed_text(&self, network: &Network) -> Vec<u8> {
        [b"srp key event".as_slice(), &network.digest(), &self.body()].concat()
    }

    /// Identifies the event, including its list of kept certificates.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.body())
    }

    pub(super) fn is_signed_by(&self, network: &Network, key: &[u8; 32]) -> bool {
        is_signed_by(key, &self.signed_text(network), &self.signature)
    }
}

/// One frame's worth of an event's kept certificates. Each page holds the hash of the next, so a
/// receiver can check every page as it arrives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub kept: Vec<Fingerprint>,
    /// Zeros on the last page.
    pub next: Fingerprint,
}
fields!(Page { kept <= PER_PAGE, next });

impl Page {
    fn hash(&self) -> Fingerprint {
        Fingerprint::of(&self.to_bytes())
    }
}

/// Splits a list into linked pages. An empty list has one empty page.
fn paginate(kept: &[Fingerprint]) -> Vec<Page> {
    let page = |kept: &[Fingerprint]| Page { kept: kept.to_vec(), next: Fingerprint::default() };
    let mut pages: Vec<_> = kept.chunks(PER_PAGE).map(page).collect();
    pages.resize_with(pages.len().max(1), || page(&[]));
    for index in (1..pages.len()).rev() {
        pages[index - 1].next = pages[index].hash();
    }
    pages
}

/// A header with the list of certificates that it keeps. A rotation or recovery voids every
/// certificate of earlier keys that is not in its list, because without a clock nothing else tells
/// the authority's certificates from a thief's.
///
/// The list always matches the header. The signature is checked only by a
/// [`KeyLog`](super::KeyLog).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyEvent {
    header: EventHeader,
    fingerprint: Fingerprint,
    /// The fingerprints are in ascending order, and every page but the last is full.
    pages: Arc<[Page]>,
}

impl KeyEvent {
    /// `kept` must have at most `MAX_KEPT` items.
    pub(super) fn sign(
        network: &Network,
        signer: &Ed25519KeyPair,
        (kind, parent, number): (EventKind, Fingerprint, u16),
        key: [u8; 32],
        mut kept: Vec<Fingerprint>,
    ) -> Self {
        kept.sort_unstable();
        kept.dedup();
        let pages = paginate(&kept);
        let (kept, first_page) = (kept.len() as u16, pages[0].hash());
        let mut header =
            EventHeader { kind, parent, number, key, kept, first_page, signature: [0; 64] };
        let signature = signer.sign(&header.signed_text(network));
        header.signature.copy_from_slice(signature.as_ref());
        Self { fingerprint: header.fingerprint(), header, pages: pages.into() }
    }

    fn from_parts(header: EventHeader, kept: &[Fingerprint]) -> Result<Self, Malformed> {
        let pages = paginate(kept);
        let is_sound = kept.len() == usize::from(header.kept)
            && kept.len() <= MAX_KEPT
            && kept.is_sorted()
            && pages[0].hash() == header.first_page;
        is_sound
            .then(|| Self { fingerprint: header.fingerprint(), header, pages: pages.into() })
            .ok_or(Malformed)
    }

    pub fn header(&self) -> &EventHeader {
        &self.header
    }

    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub(crate) fn page(&self, index: u16) -> Option<&Page> {
        self.pages.get(usize::from(index))
    }

    /// Whether the certificate with this fingerprint is in the event's list.
    pub fn keeps(&self, certificate: Fingerprint) -> bool {
        let index = self.pages.partition_point(|page| page.kept.last() < Some(&certificate));
        self.pages.get(index).is_some_and(|page| page.kept.binary_search(&certificate).is_ok())
    }
}

/// The header, then the kept certificates' fingerprints.
impl Codec for KeyEvent {
    fn put(&self, out: &mut Vec<u8>) {
        self.header.put(out);
        self.pages.iter().flat_map(|page| &page.kept).for_each(|kept| kept.put(out));
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let header: EventHeader = input.get()?;
        let kept: Vec<_> = (0..header.kept).map(|_| input.get()).collect::<Result<_, _>>()?;
        Self::from_parts(header, &kept)
    }
}

/// A key event whose pages are still arriving.
pub(crate) struct Assembly {
    pub header: EventHeader,
    kept: Vec<Fingerprint>,
    /// The hash of the page that must come next.
    expected: Fingerprint,
}

impl Assembly {
    pub(crate) fn new(header: EventHeader) -> Self {
        Self { kept: Vec::new(), expected: header.first_page, header }
    }

    /// The index of the page that must come next.
    pub(crate) fn next_page(&self) -> u16 {
        (self.kept.len() / PER_PAGE) as u16
    }

    /// Adds the next page, and returns the event if that was its last. Any other page is an error,
    /// and changes nothing.
    pub(crate) fn add(&mut self, page: &Page) -> Result<Option<KeyEvent>, Malformed> {
        let missing = usize::from(self.header.kept) - self.kept.len();
        // A bad page must fail here, before the work that takes as long as the whole list.
        let is_sound = page.hash() == self.expected
            && usize::from(self.header.kept) <= MAX_KEPT
            && page.kept.len() == missing.min(PER_PAGE)
            && self.kept.last().into_iter().chain(&page.kept).is_sorted()
            && (missing > PER_PAGE || page.next == Fingerprint::default());
        if !is_sound {
            return Err(Malformed);
        }
        if missing <= PER_PAGE {
            let kept = [self.kept.as_slice(), &page.kept].concat();
            return KeyEvent::from_parts(self.header.clone(), &kept).map(Some);
        }
        self.kept.extend(&page.kept);
        self.expected = page.next;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Authority;
    use crate::metric::Metric;

    fn numbered(number: usize) -> Fingerprint {
        Fingerprint::of(&number.to_be_bytes())
    }

    fn keeping(count: usize) -> KeyEvent {
        let network = Authority::example(1, Metric::Etx).network;
        let signer = Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap();
        let place = (EventKind::Rotation, Fingerprint::default(), 0);
        KeyEvent::sign(&network, &signer, place, [2; 32], (0..count).map(numbered).collect())
    }

    #[test]
    fn a_list_of_any_length_arrives_whole_and_keeps_only_its_certificates() {
        for count in [0, 1, PER_PAGE, PER_PAGE + 1, 3 * PER_PAGE] {
            let event = keeping(count);
            assert!((0..200).all(|number| event.keeps(numbered(number)) == (number < count)));
            assert_eq!(KeyEvent::from_bytes(&event.to_bytes()).as_ref(), Ok(&event));
            let mut assembly = Assembly::new(event.header.clone());
            let next = || assembly.add(event.page(assembly.next_page()).unwrap()).unwrap();
            assert_eq!(std::iter::repeat_with(next).take(3).flatten().next(), Some(event.clone()));
        }
    }

    #[test]
    fn no_page_can_be_altered_or_reordered() {
        let event = keeping(2 * PER_PAGE + 1);
        let mut assembly = Assembly::new(event.header.clone());
        assert_eq!(assembly.add(&event.pages[1]), Err(Malformed));
        for page in event.pages.iter() {
            let mut altered = page.clone();
            altered.kept[0].0[19] ^= 1;
            assert_eq!(assembly.add(&altered), Err(Malformed));
            assert!(assembly.add(page).is_ok());
        }
        let mut stored = event.to_bytes();
        *stored.last_mut().unwrap() ^= 1;
        assert_eq!(KeyEvent::from_bytes(&stored), Err(Malformed));
    }
}
