//! Changes to a namespace's files, each made together with its row in the index.
//!
//! The files are the truth. A damaged index starts again empty, with a [gap](Header::gap) that a
//! walk over the files closes later.

use std::io;
use std::time::{Duration, SystemTime};

use super::draft::Draft;
use super::envelope::{self, Envelope, Trailer, if_sound};
use super::header::{Activity, Header};
use super::layout::{Id, Layout, MAX_DEPTH};
use super::lock::Lock;
use super::tree::{Priority, Row, Tree};
use crate::base::{Result, Timestamp};
use crate::driver::Stored;
use crate::driver::disk::IoContext;

/// Among the header's depths: some cache has recorded a hit here.
const RECORDS_HITS: u64 = 1 << 63;

/// The index of a locked namespace.
pub(super) struct Index<'a> {
    layout: &'a Layout,
    pub(super) lock: &'a Lock,
    header: Header,
    /// Damage was found, and the tree emptied.
    pub(super) was_damaged: bool,
}

impl<'a> Index<'a> {
    /// Reads the header, and finishes what a dead holder of the lock had begun.
    pub(super) fn open(layout: &'a Layout, lock: &'a Lock) -> Result<Self> {
        let header = Header::read(lock.file()).context("read", &layout.index)?;
        let has_content = || lock.file().metadata().is_ok_and(|found| found.len() > 0);
        let mut index = Self {
            layout,
            lock,
            header: header.unwrap_or(Header::BLANK),
            was_damaged: header.is_none() && has_content(),
        };
        match index.header.activity {
            Activity::Idle => {}
            Activity::Changing(id) => index.resync(id)?,
            Activity::Reshaping => index.reset()?,
        }
        Ok(index)
    }

    /// Asks the tree a question.
    pub(super) fn query<T>(&mut self, ask: impl Fn(Tree) -> io::Result<T>) -> Result<T> {
        let tree = Tree(self.lock);
        let mut answer = ask(tree);
        if (answer.as_ref()).is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
            self.was_damaged = true;
            self.reset()?;
            answer = ask(tree);
        }
        answer.context("read", &self.layout.index)
    }

    /// Makes `draft` the entry, unless its lease was revoked.
    pub(super) fn put(&mut self, draft: &mut Draft) -> Result<Stored> {
        let (id, layout) = (draft.id, self.layout);
        if !draft.may_publish(layout, self.lock)? {
            return Ok(Stored::Revoked);
        }
        let row = row_for(id, &draft.trailer, self.next_use());
        self.header.depths |= 1 << layout.depth;
        self.announce(Activity::Changing(id))?;
        // The row goes first: if the disk has no room for it, the old entry is still there.
        self.edit(id, |_| Some(row))?;
        // A copy at another depth would be served, out of date, to a cache of that depth.
        let mut others = self.depths().filter(|depth| *depth != layout.depth);
        others.try_for_each(|depth| layout.remove_entry(id, depth))?;
        draft.publish(layout, self.lock)?;
        self.announce(Activity::Idle)?;
        Ok(Stored::Done)
    }

    /// Removes the entry `id`, at whatever depth.
    pub(super) fn remove(&mut self, id: Id) -> Result<()> {
        // The file goes even if the index cannot be written, as on some full disks.
        let announced = self.announce(Activity::Changing(id));
        (self.depths()).try_for_each(|depth| self.layout.remove_entry(id, depth))?;
        announced?;
        self.edit(id, |_| None)?;
        self.announce(Activity::Idle)
    }

    /// Makes `id` the most recently used entry.
    pub(super) fn touch(&mut self, id: Id) -> Result<()> {
        let now = self.next_use();
        self.header.depths |= RECORDS_HITS;
        self.note_use(id, now)
    }

    pub(super) fn records_hits(&self) -> bool {
        self.header.depths & RECORDS_HITS != 0
    }

    pub(super) fn note_use(&mut self, id: Id, used_at: Timestamp) -> Result<()> {
        self.announce(Activity::Changing(id))?;
        self.edit(id, |row| {
            let mut row = row?;
            if row.priority != Priority::PINNED {
                row.priority.used_at = row.priority.used_at.max(used_at);
            }
            Some(row)
        })?;
        self.announce(Activity::Idle)
    }

    /// Makes the row of `id` match its file.
    pub(super) fn resync(&mut self, id: Id) -> Result<()> {
        // A file that cannot be read goes uncounted, or it would block every later write.
        let trailer = self.find(id).ok().flatten().map(|found| found.trailer);
        self.announce(Activity::Changing(id))?;
        self.edit(id, |old| {
            let trailer = trailer?;
            let unchanged = old.filter(|old| describes(old, &trailer));
            unchanged.or(Some(row_for(id, &trailer, trailer.written_at)))
        })?;
        self.announce(Activity::Idle)
    }

    /// The entry `id`, at whatever depth, if it is sound.
    pub(super) fn find(&self, id: Id) -> Result<Option<Envelope>> {
        let inspect = |depth| if_sound(envelope::inspect(&self.layout.entry_at(id, depth), id));
        self.depths()
            .find_map(|depth| inspect(depth).transpose())
            .transpose()
    }

    /// Records that an entry was seen at `depth`.
    pub(super) fn note_depth(&mut self, depth: u32) -> Result<()> {
        if self.header.depths & 1 << depth != 0 {
            return Ok(());
        }
        self.header.depths |= 1 << depth;
        self.announce(Activity::Idle)
    }

    pub(super) fn gap(&self) -> Option<Id> {
        self.header.gap
    }

    /// Records that every file has been seen since `gap` opened. A newer gap stays open.
    pub(super) fn close_gap(&mut self, gap: Id) -> Result<()> {
        self.header.gap.take_if(|open| *open == gap);
        self.announce(Activity::Idle)
    }

    /// Gives back the space of a tree that has lost most of its rows.
    pub(super) fn compact(&mut self) -> Result<()> {
        if !self.query(|tree| tree.is_sparse())? {
            return Ok(());
        }
        let rows = self.query(|tree| tree.rows())?;
        self.reshape(Activity::Idle, |tree| tree.rebuild(rows))
    }

    fn reset(&mut self) -> Result<()> {
        self.header.gap = (!self.layout.is_bare()).then(Id::random);
        self.reshape(Activity::Idle, |tree| tree.rebuild(Vec::new()))
    }

    fn edit(&mut self, id: Id, change: impl Fn(Option<Row>) -> Option<Row>) -> Result<()> {
        let edit = self.query(|tree| tree.edit(id, &change))?;
        let (lock, path) = (self.lock, &self.layout.index);
        let write_changed = || edit.changed.iter().try_for_each(|page| page.write(lock));
        if edit.added.is_empty() {
            return write_changed().context("write", path);
        }
        // Nothing points to these yet, so a full disk leaves the tree whole.
        (edit.added.iter().try_for_each(|page| page.write(lock))).context("write", path)?;
        self.reshape(Activity::Changing(id), |_| write_changed())
    }

    fn reshape(&mut self, next: Activity, work: impl FnOnce(Tree) -> io::Result<()>) -> Result<()> {
        self.announce(Activity::Reshaping)?;
        work(Tree(self.lock)).context("write", &self.layout.index)?;
        self.announce(next)
    }

    fn announce(&mut self, activity: Activity) -> Result<()> {
        self.header.activity = activity;
        (self.header.write(self.lock)).context("write", &self.layout.index)
    }

    fn next_use(&mut self) -> Timestamp {
        let after_last = self.header.last_use.plus(Duration::from_nanos(1));
        self.header.last_use = after_last.max(SystemTime::now().into());
        self.header.last_use
    }

    /// The depths at which there may be entries.
    pub(super) fn depths(&self) -> impl Iterator<Item = u32> + use<> {
        let known = self.header.depths | 1 << self.layout.depth;
        let is_unknown = self.header.gap.is_some();
        (0..=MAX_DEPTH).filter(move |depth| is_unknown || known & 1 << depth != 0)
    }
}

/// Whether `row` is right for the file that has this trailer.
pub(super) fn describes(row: &Row, trailer: &Trailer) -> bool {
    *row == row_for(row.id, trailer, row.priority.used_at)
}

fn row_for(id: Id, trailer: &Trailer, used_at: Timestamp) -> Row {
    // Only a pinned entry is "never used".
    let (rank, used_at) = (trailer.rank, used_at.min(Timestamp(u64::MAX - 1)));
    let (priority, discard_at) = if trailer.is_pinned {
        (Priority::PINNED, Timestamp::NEVER)
    } else {
        (Priority { rank, used_at }, trailer.discard_at)
    };
    Row {
        id,
        priority,
        discard_at,
        bytes: trailer.size(),
        entries: 1,
        child: 0,
    }
}
