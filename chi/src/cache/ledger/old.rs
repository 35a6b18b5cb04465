//! Reading the ledger that each namespace had in format 2, for the entries that were stamped by it.

use std::collections::{BTreeMap, BTreeSet};

use super::{lost, records};
use crate::base::fields::{Fields, from_numbers};
use crate::base::{Result, Timekeeper};
use crate::driver::Driver;
use crate::driver::ledger::{Line, Stamp};
use crate::inputs::{Tag, TagId};

const PAGES: u64 = 64;
pub(in crate::cache) const HEAD_KEY: &[u8] = b"\xf4tags";
/// Has the epoch of the store's ledger, in which the later invalidations of those entries are.
const SEQUEL_KEY: &[u8] = b"\xf4tags\xff";

fn page_key(page: u64) -> Vec<u8> {
    [HEAD_KEY, &[page as u8]].concat()
}

struct Head {
    stamp: Stamp,
    latest: Vec<Line>,
    /// For each page, the count of the last line that has moved there.
    reaches: BTreeMap<u64, u64>,
    /// Each is an id, and when it lapses, in nanoseconds since 1970.
    holds: Vec<(u64, u64)>,
}

impl Head {
    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let head = Self {
            stamp: Stamp::read(&mut fields)?,
            latest: fields.pairs()?,
            reaches: BTreeMap::from_iter(fields.pairs()?),
            holds: fields.pairs()?,
        };
        (fields.0.is_empty() && head.reaches.keys().all(|&page| page < PAGES)).then_some(head)
    }
}

/// A page's floor and lines, if it has this epoch and goes as far as this count.
fn read_page(bytes: &[u8], reach: Stamp) -> Option<(u64, Vec<Line>)> {
    let mut fields = Fields(bytes);
    let (epoch, floor, lines) = (fields.number()?, fields.number()?, fields.pairs()?);
    let count = lines.last().map_or(floor, |line| line.1.max(floor));
    (fields.0.is_empty() && Stamp { epoch, count }.follows(reach)).then_some((floor, lines))
}

/// The keys of the records beside the head, from the head as its driver has it.
pub(in crate::cache) fn other_keys(head: Vec<u8>) -> Vec<Vec<u8>> {
    let head = records::contents(head).and_then(|bytes| Head::from_bytes(&bytes));
    let pages = head.into_iter().flat_map(|head| head.reaches.into_keys());
    pages.map(page_key).chain([SEQUEL_KEY.to_vec()]).collect()
}

/// What the old ledger says of an entry.
pub(in crate::cache) enum Finding<'a> {
    Invalidated(&'a Tag),
    /// Nothing. Any epoch is that of the store's ledger, as it was [noted](note_sequel).
    Good(Option<u64>),
}

/// An error if a record that is needed is lost or damaged.
pub(in crate::cache) fn check<'a>(
    driver: &dyn Driver,
    tags: &[&'a Tag],
    stamp: Stamp,
) -> Result<Finding<'a>> {
    let page_of = |tag: &Tag| tag.id().0 % PAGES;
    let pages = BTreeSet::from_iter(tags.iter().map(|tag| page_of(tag)));
    // The head comes first, so that no page is older than it.
    let mut keys = vec![HEAD_KEY.to_vec(), SEQUEL_KEY.to_vec()];
    keys.extend(pages.iter().copied().map(page_key));
    let found = records::fetch_many(driver, &keys)?;
    let head = found[0].as_deref().and_then(Head::from_bytes);
    let head = head.filter(|it| it.stamp.follows(stamp)).ok_or_else(lost)?;
    let (pages, now) = (
        BTreeMap::from_iter(pages.into_iter().zip(&found[2..])),
        Timekeeper::System.now(),
    );
    for &tag in tags {
        let concerns = |id| [TagId(id), TagId::ANY].contains(&tag.id());
        let is_later = |&(id, count): &Line| count > stamp.count && concerns(id);
        let is_held = head
            .holds
            .iter()
            .any(|&(id, lapse)| now.0 < lapse && concerns(id));
        let mut is_invalidated = is_held || head.latest.iter().any(is_later);
        let count = head.reaches.get(&page_of(tag)).copied().unwrap_or(0);
        if !is_invalidated && count > stamp.count {
            let page = pages[&page_of(tag)].as_deref();
            let (floor, lines) = page
                .and_then(|it| read_page(it, Stamp { count, ..stamp }))
                .ok_or_else(lost)?;
            is_invalidated = floor > stamp.count || lines.iter().any(is_later);
        }
        if is_invalidated {
            return Ok(Finding::Invalidated(tag));
        }
    }
    Ok(Finding::Good(
        found[1].as_deref().and_then(|it| Fields(it).number()),
    ))
}

/// Notes the `epoch` of the store's ledger, so that the loss of that ledger shows to old entries too.
pub(in crate::cache) fn note_sequel(driver: &dyn Driver, epoch: u64) -> Result<()> {
    let note = &mut |found: Option<&[u8]>| found.is_none().then(|| from_numbers([epoch]));
    records::update(driver, SEQUEL_KEY, note).map(drop)
}
