//! Frees what has left a table, once no reader can still be looking at it.
//!
//! Each thread counts its way in and out of reads with plain stores, so its count is odd during
//! one. After a [heavy fence](barrier::heavy), a read either shows as an odd count or will not
//! find what was unlinked before. So only the reads that show must be waited for.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::{hint, mem, ptr};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::barrier;

/// Tells one table from the others, so that a slow read of one holds up no other's garbage.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Domain(u64);

impl Domain {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// One thread's state. It is never freed: when the thread ends, another takes it over.
#[repr(align(128))]
struct Reader {
    /// Written only by its own thread.
    count: AtomicU64,
    /// What the current read is of. Written only by its own thread, before `count`.
    domain: AtomicU64,
    /// There is work to do when the current read ends.
    is_awaited: AtomicBool,
    is_asymmetric: bool,
}

impl Reader {
    fn is_ours(&self) -> bool {
        CURRENT.get().is_some_and(|ours| ptr::eq(ours, self))
    }

    #[inline(always)]
    fn is_idle(&self) -> bool {
        self.count.load(Relaxed) & 1 == 0
    }

    /// Steps into a read, or out of it.
    #[inline(always)]
    fn step(&self) {
        self.count.store(self.count.load(Relaxed) + 1, Release);
        barrier::light(self.is_asymmetric);
    }

    /// The count of a read of `domain` that is in progress.
    fn reading(&self, domain: Domain) -> Option<u64> {
        let count = self.count.load(Acquire);
        // If this is already a later read's domain, the counted one is over.
        let seen = self.domain.load(Acquire);
        (count & 1 == 1 && seen == domain.0).then_some(count)
    }
}

struct Registry {
    in_use: Vec<&'static Reader>,
    spare: Vec<&'static Reader>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    in_use: Vec::new(),
    spare: Vec::new(),
});
/// The length of `in_use`, for a guess without the lock.
static THREADS: AtomicUsize = AtomicUsize::new(0);
/// Garbage that waits for slow reads. The last of them to end frees it.
static WAITING: Mutex<Vec<(Domain, Reads, Batch)>> = Mutex::new(Vec::new());

thread_local! {
    /// Apart from `EXIT`, since a value with no destructor is quicker to reach.
    static CURRENT: Cell<Option<&'static Reader>> = const { Cell::new(None) };
    static EXIT: Exit = const { Exit };
}

struct Exit;

impl Drop for Exit {
    fn drop(&mut self) {
        if let Some(reader) = CURRENT.take() {
            release(reader);
        }
    }
}

fn acquire() -> &'static Reader {
    let mut registry = REGISTRY.lock();
    let reader = registry.spare.pop().unwrap_or_else(|| {
        Box::leak(Box::new(Reader {
            count: AtomicU64::new(0),
            domain: AtomicU64::new(0),
            is_awaited: AtomicBool::new(false),
            is_asymmetric: barrier::is_asymmetric(),
        }))
    });
    registry.in_use.push(reader);
    THREADS.store(registry.in_use.len(), Relaxed);
    reader
}

fn release(reader: &'static Reader) {
    let mut registry = REGISTRY.lock();
    registry.in_use.retain(|&other| !ptr::eq(other, reader));
    registry.spare.push(reader);
    THREADS.store(registry.in_use.len(), Relaxed);
}

/// A reader for this thread to keep, unless the thread is already exiting.
#[cold]
fn register() -> &'static Reader {
    if EXIT.try_with(|_| ()).is_err() {
        return borrow();
    }
    let reader = acquire();
    CURRENT.set(Some(reader));
    reader
}

/// A reader for just one read, whose end releases it.
#[cold]
fn borrow() -> &'static Reader {
    let reader = acquire();
    reader.is_awaited.store(true, Relaxed);
    reader
}

/// Whether no other thread seems to read, so that freeing is cheap.
pub(super) fn seems_alone() -> bool {
    THREADS.load(Relaxed) == usize::from(CURRENT.get().is_some())
}

/// A read in progress: nothing that it finds is freed until it is dropped.
pub(super) struct Guard {
    /// `None` inside another read of the same table.
    outermost: Option<&'static Reader>,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl Guard {
    /// Runs `read`. Being scoped, guards end in the reverse of the order they began.
    #[inline(always)]
    pub(super) fn with<R>(domain: Domain, read: impl FnOnce(&Self) -> R) -> R {
        let outermost = match CURRENT.get() {
            Some(reader) if reader.is_idle() => Some(reader),
            _ => idle_reader(domain),
        };
        if let Some(reader) = outermost {
            reader.domain.store(domain.0, Release);
            reader.step();
        }
        read(&Self {
            outermost,
            stays_on_its_thread: PhantomData,
        })
    }
}

/// A reader for a thread's first read or a nested one. `None` if `domain` is guarded already.
#[cold]
fn idle_reader(domain: Domain) -> Option<&'static Reader> {
    match CURRENT.get() {
        None => Some(register()),
        Some(busy) if busy.domain.load(Relaxed) == domain.0 => None,
        Some(_) => Some(borrow()),
    }
}

impl Drop for Guard {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(reader) = self.outermost {
            reader.step();
            if reader.is_awaited.load(Relaxed) {
                after_awaited_read(reader);
            }
        }
    }
}

#[cold]
fn after_awaited_read(reader: &'static Reader) {
    reader.is_awaited.swap(false, Acquire);
    let domain = Domain(reader.domain.load(Relaxed));
    if !reader.is_ours() {
        release(reader);
    }
    free_waiting(domain);
}

fn free_waiting(domain: Domain) {
    let is_over = |(of, reads, _): &mut (Domain, Reads, Batch)| *of == domain && reads.are_over();
    // Collected first, because a value's `Drop` must not run under the lock.
    let ready: Vec<_> = WAITING.lock().extract_if(.., is_over).collect();
    drop(ready);
}

/// The reads that were in progress at some moment, each with its thread's count.
struct Reads(SmallVec<[(&'static Reader, u64); 4]>);

impl Reads {
    /// `None` if there is no way to know.
    fn in_progress(domain: Domain) -> Option<Self> {
        let mut registry = REGISTRY.lock();
        // A thread that registers later takes this lock, and so needs no fence.
        if !registry.in_use.iter().all(|reader| reader.is_ours()) {
            drop(registry);
            barrier::heavy().then_some(())?;
            registry = REGISTRY.lock();
        }
        let reads = registry
            .in_use
            .iter()
            .filter_map(|&reader| Some((reader, reader.reading(domain)?)));
        Some(Self(reads.collect()))
    }

    fn are_over(&mut self) -> bool {
        self.0
            .retain(|(reader, count)| reader.count.load(Acquire) == *count);
        self.0.is_empty()
    }
}

/// Allocations that readers may still hold. Dropping this frees them as soon as that is safe,
/// which may run any value's `Drop`, so do it with no lock held.
pub(super) struct Retired {
    domain: Domain,
    batch: Batch,
}

type Batch = SmallVec<[Allocation; 1]>;

impl Retired {
    /// Most reads end within this many looks.
    const PATIENCE: u32 = 32;

    pub(super) fn new(domain: Domain) -> Self {
        Self {
            domain,
            batch: Batch::new(),
        }
    }

    /// # Safety
    ///
    /// `pointer` is from `Box::into_raw`, nothing else will free it, and no read that starts
    /// from now on can find it. Earlier reads that could are all of this domain.
    #[allow(unsafe_code)]
    pub(super) unsafe fn push<T: Send + 'static>(&mut self, pointer: *mut T) {
        self.batch.push(Allocation(pointer));
    }

    pub(super) fn domain(&self) -> Domain {
        self.domain
    }

    pub(super) fn len(&self) -> usize {
        self.batch.len()
    }

    pub(super) fn take(&mut self) -> Self {
        mem::replace(self, Self::new(self.domain))
    }
}

impl Drop for Retired {
    fn drop(&mut self) {
        if self.batch.is_empty() {
            return;
        }
        let batch = mem::take(&mut self.batch);
        let Some(mut reads) = Reads::in_progress(self.domain) else {
            // A leak is the only safe choice.
            return mem::forget(batch);
        };
        let is_in_own_read = reads.0.iter().any(|(reader, _)| reader.is_ours());
        if !is_in_own_read {
            for _ in 0..Self::PATIENCE {
                if reads.are_over() {
                    return drop(batch);
                }
                hint::spin_loop();
            }
        }
        let awaited = reads.0.clone();
        WAITING.lock().push((self.domain, reads, batch));
        for (reader, _) in &awaited {
            reader.is_awaited.store(true, Release);
        }
        // After the fence, each other read either sees its flag or is seen to be over. Our own
        // read may hold the writer lock, so it does the looking when it ends.
        let has_others = awaited.len() > usize::from(is_in_own_read);
        if has_others && barrier::heavy() && !is_in_own_read {
            free_waiting(self.domain);
        }
    }
}

/// A box that others may still be reading, which a `Box` must not be.
struct Allocation(*mut dyn Send);

// SAFETY: it owns a value that is `Send`.
#[allow(unsafe_code)]
unsafe impl Send for Allocation {}

impl Drop for Allocation {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: `Retired::push` was given the box, and a batch is dropped only when the reads
        // that could have found it are over.
        drop(unsafe { Box::from_raw(self.0) });
    }
}
