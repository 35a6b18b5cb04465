//! The computations that are running on this thread, and what each has gathered.
//!
//! A blocking body is only counted. It gets a frame once it has an input, or if it starts at
//! another tick than the frame below it, so a body without one started at that frame's tick. An
//! async computation keeps its frame, and puts it on top for the length of each poll.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::running::{self, RunningTask};
use super::strays::{Listener, Reach};
use super::ticks::{self, Tick};
use super::{Gathered, Inputs, List, Stamped, Tags};
use crate::base::{Error, Result, Timestamp};

/// How many reasons there are not to answer calls from their tables alone: a thread in a tracking computation or in
/// a test's isolation, or a function that listens for stray inputs. A hit reads this one word to know of none.
pub(crate) static DETOURS: AtomicUsize = AtomicUsize::new(0);

static HAS_EVER_TRACKED: AtomicBool = AtomicBool::new(false);

/// What the paths of every call read. It needs no destructor, and so no check that it is alive.
struct Summary {
    /// The blocking bodies on this thread's stack.
    depth: Cell<u32>,
    /// These three are the top frame's.
    top_depth: Cell<u32>,
    since: Cell<u64>,
    is_tracking: Cell<bool>,
}

const NO_FRAME: u32 = u32::MAX;

thread_local! {
    static SUMMARY: Summary = const {
        Summary {
            depth: Cell::new(0),
            top_depth: Cell::new(NO_FRAME),
            since: Cell::new(0),
            is_tracking: Cell::new(false),
        }
    };
    static STACK: RefCell<Vec<Stacked>> = const { RefCell::new(Vec::new()) };
}

/// One computation's inputs. Clones on other threads add to the same ones.
#[derive(Clone)]
pub(crate) struct Frame {
    since: u64,
    is_tracking: bool,
    gathered: Option<Arc<Mutex<Gathered>>>,
}

struct Stacked {
    frame: Frame,
    /// The summary from before it.
    below: (u32, u64, bool),
}

#[inline]
pub(crate) fn depth() -> u32 {
    SUMMARY.with(|summary| summary.depth.get())
}

/// About how many computations this thread is inside, async ones included.
pub(crate) fn nesting() -> usize {
    (STACK.try_with(|stack| stack.borrow().len()).unwrap_or(0)).max(depth() as usize)
}

/// Whether the innermost computation has a frame.
#[inline]
fn has_frame() -> bool {
    SUMMARY.with(|summary| summary.top_depth.get() == summary.depth.get())
}

/// Whether [`conclude`] may have anything to give.
#[inline]
pub(crate) fn has_inputs() -> bool {
    #[cold]
    fn has_gathered() -> bool {
        let is_empty = |top: &Stacked| top.frame.gathered.is_none();
        STACK.try_with(|stack| stack.borrow().last().is_some_and(is_empty)) != Ok(true)
    }
    has_frame() && has_gathered()
}

#[inline]
pub(crate) fn is_computing() -> bool {
    depth() > 0 || has_frame()
}

/// Whether the functions that are called now are inputs.
#[inline]
pub(crate) fn is_tracking() -> bool {
    SUMMARY.with(|summary| summary.is_tracking.get())
}

pub(crate) fn has_ever_tracked() -> bool {
    HAS_EVER_TRACKED.load(Ordering::Relaxed)
}

/// Whether any thread or task is in a computation.
pub(crate) fn is_any_running() -> bool {
    running::oldest() != Tick::MAX
}

/// When the innermost computation began.
pub(crate) fn start() -> Option<Tick> {
    is_computing().then(|| SUMMARY.with(|summary| summary.since.get()))
}

#[inline]
pub(crate) fn enter_body() {
    let (outer_bodies, since) = SUMMARY.with(|summary| {
        let outer_bodies = summary.depth.replace(summary.depth.get().wrapping_add(1));
        (outer_bodies, summary.since.get())
    });
    let now = ticks::now();
    if outer_bodies == 0 {
        running::begin_outermost_body(now);
    }
    if since != now {
        note_new_tick();
    }
}

#[cold]
fn note_new_tick() {
    SUMMARY.with(
        |summary| match (summary.depth.get(), summary.top_depth.get()) {
            (1, NO_FRAME) => summary.since.set(ticks::now()),
            _ => push(Frame::new(false)),
        },
    );
}

/// Has the blocking body that has just been entered follow its calls, and the stray inputs within its `reach`.
pub(crate) fn track_body(reach: Option<Arc<dyn Reach>>) {
    if has_frame() {
        pop();
    }
    let mut frame = Frame::new(true);
    if let Some(reach) = reach {
        frame.listen(reach);
    }
    push(frame);
}

#[inline]
pub(crate) fn leave_body() {
    if has_frame() {
        return leave_frame();
    }
    step_out();
}

#[inline]
fn step_out() {
    if SUMMARY.with(|summary| summary.depth.replace(summary.depth.get().wrapping_sub(1))) == 1 {
        running::end_outermost_body();
    }
}

/// Even a body that fails or panics has told its caller something.
#[cold]
fn leave_frame() {
    let frame = pop();
    step_out();
    frame.iter().for_each(Frame::pass_to_caller);
}

/// While the thread is being torn down there is no stack, and [`conclude`] then refuses.
fn push(frame: Frame) {
    SUMMARY.with(|summary| {
        let (depth, since, is_tracking) = (summary.depth.get(), frame.since, frame.is_tracking);
        let _ = STACK.try_with(|stack| {
            let below = summary.replace((depth, since, is_tracking));
            stack.borrow_mut().push(Stacked { frame, below });
        });
        summary.top_depth.set(depth);
    });
}

fn pop() -> Option<Frame> {
    let top = STACK.try_with(|stack| stack.borrow_mut().pop());
    let top = top.ok().flatten();
    SUMMARY.with(|summary| match (&top, summary.depth.get()) {
        (Some(top), _) => _ = summary.replace(top.below),
        // With no stack, each body below is taken to have had a frame.
        (None, 0 | 1) => summary.top_depth.set(NO_FRAME),
        (None, depth) => summary.top_depth.set(depth - 1),
    });
    top.map(|top| top.frame)
}

impl Summary {
    fn replace(&self, (top_depth, since, is_tracking): (u32, u64, bool)) -> (u32, u64, bool) {
        let was_tracking = self.is_tracking.replace(is_tracking);
        match (was_tracking, is_tracking) {
            (false, true) => {
                HAS_EVER_TRACKED.store(true, Ordering::Relaxed);
                DETOURS.fetch_add(1, Ordering::Relaxed);
            }
            (true, false) => _ = DETOURS.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
        let below = self.top_depth.replace(top_depth);
        (below, self.since.replace(since), was_tracking)
    }
}

/// The innermost computation's frame, ready to be added to.
pub(super) fn current() -> Option<Frame> {
    if !is_computing() {
        return None;
    }
    if !has_frame() {
        let since = SUMMARY.with(|summary| summary.since.get());
        push(Frame {
            since,
            ..Frame::new(false)
        });
    }
    let share = |stack: &RefCell<Vec<Stacked>>| {
        let mut stack = stack.borrow_mut();
        let frame = &mut stack.last_mut()?.frame;
        frame.gathered();
        Some(frame.clone())
    };
    STACK.try_with(share).ok()?
}

/// Lets `add`, which runs no code of the user's, add to the innermost computation if there is one.
pub(crate) fn gather(add: impl FnOnce(&mut Gathered)) {
    if let Some(gathered) = current().and_then(|frame| frame.gathered) {
        add(&mut gathered.lock());
    }
}

/// Tells the innermost computation that it has been given a value with these inputs and expiry.
#[inline]
pub(crate) fn inherit(inputs: Option<&Arc<Inputs>>, expires_at: Timestamp) {
    if let Some(inputs) = inputs {
        inherit_list(&inputs.list);
    }
    if !expires_at.is_never() && is_tracking() {
        gather(|gathered| gathered.end_by(expires_at));
    }
}

fn inherit_list(list: &List) {
    if list.is_declared || is_tracking() {
        gather(|gathered| gathered.inherit(list));
    }
}

/// The inputs of the innermost computation, whose body has returned, if it has any. An error if
/// one of them cannot be named.
pub(crate) fn conclude() -> Result<Option<Arc<Inputs>>> {
    if !has_frame() {
        return Ok(None);
    }
    let top = STACK.try_with(|stack| Some(stack.borrow().last()?.frame.clone()));
    let frame = top.ok().flatten().ok_or_else(|| {
        Error::unsupported("inputs cannot be gathered on a thread that is ending")
    })?;
    let list = match frame.final_list() {
        Some(list) if list.is_declared || frame.is_tracking => list,
        None if frame.is_tracking => List::EMPTY,
        _ => return Ok(None),
    };
    list.fault.clone().map_or(Ok(()), Err)?;
    Ok(Some(Inputs::new(
        list,
        frame.is_tracking,
        Stamped::No,
        frame.since,
    )))
}

impl Frame {
    /// For a computation that starts now, inside the innermost one.
    pub(crate) fn new(tracks: bool) -> Self {
        Self {
            since: ticks::now(),
            is_tracking: tracks || is_tracking(),
            gathered: None,
        }
    }

    /// The same for a run of a batch function, be it blocking or async.
    pub(crate) fn of_run(tracks: bool) -> Self {
        let mut frame = Self::new(tracks);
        frame.gathered().lock().is_run = true;
        frame
    }

    /// For a run whose body has returned: a frame for each element in turn, with the run's inputs and its own tags.
    pub(crate) fn branches(&self) -> impl Iterator<Item = Self> + use<> {
        let (shared, mut own) = (
            self.final_list().filter(|it| !it.is_empty()),
            self.take_element_tags(),
        );
        let blank = Self {
            gathered: None,
            ..*self
        };
        std::iter::repeat(blank).map(move |mut branch| {
            let tags = own.next().unwrap_or(Tags::NONE).0;
            if shared.is_some() || !tags.is_empty() {
                let mut gathered = branch.gathered().lock();
                shared.iter().for_each(|it| gathered.inherit(it));
                tags.into_iter().for_each(|it| gathered.declare(it));
            }
            branch
        })
    }

    /// [`pass_to_caller`](Self::pass_to_caller), for a run that has no branches.
    pub(crate) fn pass_run_to_caller(&mut self) {
        let tags = self.take_element_tags().flat_map(|it| it.0);
        tags.for_each(|it| self.gathered().lock().declare(it));
        self.pass_to_caller();
    }

    /// How many tags all the branches will share.
    pub(crate) fn count_tags(&self) -> usize {
        self.final_list().map_or(0, |it| it.tags().len())
    }

    fn take_element_tags(&self) -> std::vec::IntoIter<Tags> {
        let tags = self
            .gathered
            .as_ref()
            .and_then(|it| it.lock().element_tags.take());
        tags.unwrap_or_default().into_iter()
    }

    /// Has an async computation count as running, as a blocking body does by itself, and take the stray inputs
    /// within its `reach`.
    #[inline]
    pub(crate) fn running(&mut self, reach: Option<Arc<dyn Reach>>) -> Running {
        let _task = RunningTask::since(self.since);
        let _listening = reach.map(|reach| Listening(self.listen(reach)));
        Running { _task, _listening }
    }

    fn listen(&mut self, reach: Arc<dyn Reach>) -> Arc<Mutex<Gathered>> {
        let listener = Listener::new(reach, self.since);
        self.gathered().lock().listener = Some(listener);
        Arc::clone(self.gathered())
    }

    /// Clones that are made from now on share it.
    pub(super) fn gathered(&mut self) -> &Arc<Mutex<Gathered>> {
        let since = self.since;
        (self.gathered).get_or_insert_with(|| Arc::new(Mutex::new(Gathered::new(since))))
    }

    /// Like [`on_top`](Self::on_top), for a frame that has its [`gathered`](Self::gathered).
    pub(super) fn put_on_top(&self) -> OnTop {
        push(self.clone());
        OnTop(())
    }

    /// Runs a stretch of the computation.
    pub(crate) fn on_top<R>(&mut self, stretch: impl FnOnce() -> R) -> R {
        push(self.clone());
        scopeguard::defer!(pop().into_iter().for_each(|frame| *self = frame));
        stretch()
    }

    /// Gives the inputs of a computation that has ended to the one that is now innermost.
    pub(crate) fn pass_to_caller(&self) {
        if is_computing() {
            self.final_list().iter().for_each(inherit_list);
        } else if let Some(gathered) = &self.gathered {
            gathered.lock().listener = None;
        }
    }

    fn final_list(&self) -> Option<List> {
        let mut gathered = self.gathered.as_ref()?.lock();
        gathered.stop_listening();
        Some(gathered.list())
    }
}

/// Takes the top frame off when it is dropped.
pub(super) struct OnTop(());

impl Drop for OnTop {
    fn drop(&mut self) {
        pop();
    }
}

/// An async computation that has neither ended nor been cancelled.
pub(crate) struct Running {
    _task: RunningTask,
    _listening: Option<Listening>,
}

/// Ends a frame's listener, since a `Tracker` may keep the frame for longer.
struct Listening(Arc<Mutex<Gathered>>);

impl Drop for Listening {
    fn drop(&mut self) {
        self.0.lock().listener = None;
    }
}
