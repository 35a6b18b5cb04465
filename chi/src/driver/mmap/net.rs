//! A safety net under each mapping, for pages that the file no longer has.
//!
//! Touching such a page raises SIGBUS. The handler here puts private pages of zeros in its place
//! and notes that it did, so the access goes on and meets ordinary damage. Every other SIGBUS goes
//! to whoever would have had it otherwise.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{io, iter, mem, ptr};

use memmap2::MmapRaw;
use once_cell::sync::OnceCell;

/// Covers one mapping until it is dropped.
pub(super) struct Net(&'static Slot);

/// A link of a list that only grows, so that the handler can walk it without a lock.
struct Slot {
    is_taken: AtomicBool,
    /// Odd while the slot covers `start..end`, which change only while it is even.
    generation: AtomicUsize,
    start: AtomicUsize,
    end: AtomicUsize,
    has_caught: AtomicBool,
    next: OnceLock<Box<Slot>>,
}

static FIRST: Slot = Slot::new();

/// What the handler needs to know, gathered before it is installed.
struct Setting {
    previous: libc::sigaction,
    page_size: usize,
}

static SETTING: OnceLock<Setting> = OnceLock::new();

impl Net {
    /// # Safety
    ///
    /// `pages` must outlive the net, and their users must allow for any of them turning to zeros.
    #[allow(unsafe_code)]
    pub(super) unsafe fn under(pages: &MmapRaw) -> io::Result<Self> {
        static INSTALLED: OnceCell<()> = OnceCell::new();
        INSTALLED.get_or_try_init(install)?;

        let mut slot = &FIRST;
        while slot.is_taken.swap(true, SeqCst) {
            slot = slot.next.get_or_init(|| Box::new(Slot::new()));
        }
        let start = pages.as_ptr().addr();
        slot.start.store(start, SeqCst);
        slot.end.store(start + pages.len(), SeqCst);
        slot.has_caught.store(false, SeqCst);
        slot.generation.fetch_add(1, SeqCst);
        Ok(Self(slot))
    }

    #[inline]
    pub(super) fn has_caught(&self) -> bool {
        self.0.has_caught.load(Relaxed)
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        self.0.generation.fetch_add(1, SeqCst);
        self.0.is_taken.store(false, SeqCst);
    }
}

impl Slot {
    const fn new() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            generation: AtomicUsize::new(0),
            start: AtomicUsize::new(0),
            end: AtomicUsize::new(0),
            has_caught: AtomicBool::new(false),
            next: OnceLock::new(),
        }
    }

    /// Where the mapping ends, if `address` is in it.
    fn end_after(&self, address: usize) -> Option<usize> {
        let generation = self.generation.load(SeqCst);
        let covered = self.start.load(SeqCst)..self.end.load(SeqCst);
        let is_steady = generation % 2 == 1 && generation == self.generation.load(SeqCst);
        (is_steady && covered.contains(&address)).then_some(covered.end)
    }
}

/// Only Linux would otherwise count a large mapping against a limit.
#[cfg(target_os = "linux")]
const NO_RESERVE: c_int = libc::MAP_NORESERVE;
#[cfg(not(target_os = "linux"))]
const NO_RESERVE: c_int = 0;

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

#[allow(unsafe_code)]
fn install() -> io::Result<()> {
    // SAFETY: all zeros is a `sigaction` with no flags and an empty mask, and each call gets valid
    // or null pointers. The handler takes no lock and allocates nothing.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        let mut previous = action;
        if libc::sigaction(libc::SIGBUS, ptr::null(), &raw mut previous) != 0 {
            return Err(io::Error::last_os_error());
        }
        SETTING.get_or_init(|| Setting {
            previous,
            page_size: libc::sysconf(libc::_SC_PAGESIZE) as usize,
        });
        action.sa_sigaction = on_bus_error as Handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        match libc::sigaction(libc::SIGBUS, &raw const action, ptr::null_mut()) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

#[allow(unsafe_code)]
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(Setting {
        previous,
        page_size,
    }) = SETTING.get()
    else {
        return;
    };
    // SAFETY: the kernel passes a valid `siginfo_t`, which for this code holds an address.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    if code == libc::BUS_ADRERR && patch(address.map_addr(|at| at - at % page_size)) {
        return;
    }
    // SAFETY: `previous` is what `sigaction` reported, and its flags give its handler's signature.
    unsafe {
        match previous.sa_sigaction {
            // Only a signal that a process sent can be ignored.
            libc::SIG_IGN if code <= 0 => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            handler if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
}

/// Replaces `page` and the rest of its mapping, if that has a net.
#[allow(unsafe_code)]
fn patch(page: *mut c_void) -> bool {
    let mut slots = iter::successors(Some(&FIRST), |slot| slot.next.get().map(Box::as_ref));
    let Some((slot, end)) = slots.find_map(|slot| Some((slot, slot.end_after(page.addr())?)))
    else {
        return false;
    };
    slot.has_caught.store(true, SeqCst);
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | NO_RESERVE;
    // SAFETY: the range is within a mapping that the interrupted code has borrowed, and whose
    // owner agreed to this in `Net::under`.
    unsafe { libc::mmap(page, end - page.addr(), access, flags, -1, 0) == page }
}
