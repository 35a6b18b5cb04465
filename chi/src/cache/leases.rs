//! The leases of refreshes. A program that ends gives them up, or others would wait for them to lapse.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::base::background::{self, Work};
use crate::base::exit::on_exit;
use crate::base::fork::PerProcess;
use crate::base::{Monotonic, Result, block_on, lock};
use crate::driver::{Claim, LeaseToken};

/// The longest that a store may hold up the end of the program.
const PATIENCE: Duration = Duration::from_secs(1);

static LEASES: PerProcess<(Mutex<Leases>, Condvar)> = PerProcess::new();

#[derive(Default)]
struct Leases {
    guards: HashMap<u64, Box<dyn Send>>,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stage {
    #[default]
    Unwatched,
    /// A thread waits for the program to end.
    Watched,
    Ending,
    Ended,
}

fn shared() -> &'static (Mutex<Leases>, Condvar) {
    LEASES.get_or_init(Default::default)
}

fn leases() -> MutexGuard<'static, Leases> {
    lock(&shared().0)
}

/// Stands in for the driver's guard.
struct Listed(u64);

impl Drop for Listed {
    fn drop(&mut self) {
        let _releasing = Work::Chore.begin();
        let guard = leases().guards.remove(&self.0);
        drop(guard);
    }
}

/// Lists the leases that `ask` gets for refreshes, with these `tokens`. A program that is ending asks for none.
pub(super) fn for_refreshes(
    tokens: &[LeaseToken],
    ask: impl FnOnce() -> Vec<Result<Claim>>,
) -> Vec<Result<Claim>> {
    let _asking = Work::Chore.begin();
    if leases().stage >= Stage::Ending {
        return tokens.iter().map(|_| Ok(Claim::Busy)).collect();
    }
    let list = |(claim, token): (_, &LeaseToken)| match claim {
        Ok(Claim::Granted(guard)) => {
            leases().guards.insert(token.get(), guard);
            Ok(Claim::Granted(Box::new(Listed(token.get()))))
        }
        refusal => refusal,
    };
    ask().into_iter().zip(tokens).map(list).collect()
}

/// Ends the lease of each refresh, which may then store nothing. This may block.
pub(crate) fn give_up_leases() {
    let guards = std::mem::take(&mut leases().guards);
    drop(guards);
}

/// Has them given up when the program ends. Call it before a refresh that may take one.
///
/// By then the main thread has lost its thread-locals, which drivers need, and cannot safely start another.
pub(crate) fn give_up_leases_at_exit() {
    let mut leases = leases();
    if leases.stage == Stage::Unwatched && register_exit_handler() {
        let thread = std::thread::Builder::new().name("chi-exit".to_owned());
        if thread.spawn(watch_for_exit).is_ok() {
            leases.stage = Stage::Watched;
        }
    }
}

fn watch_for_exit() {
    drop((shared().1).wait_while(leases(), |it| it.stage < Stage::Ending));
    // A lease that is being asked for is listed by the end of that chore.
    give_up_leases();
    block_on(background::wait_for(
        &[Work::Chore],
        Monotonic::default().now().plus(PATIENCE),
    ));
    give_up_leases();
    leases().stage = Stage::Ended;
    shared().1.notify_all();
}

extern "C" fn at_exit() {
    let Some((leases, changed)) = LEASES.get() else {
        return;
    };
    let mut leases = leases.lock().unwrap_or_else(PoisonError::into_inner);
    if leases.stage == Stage::Watched {
        leases.stage = Stage::Ending;
        changed.notify_all();
        drop(changed.wait_timeout_while(leases, PATIENCE, |it| it.stage < Stage::Ended));
    }
}

fn register_exit_handler() -> bool {
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);

    if !IS_REGISTERED.load(SeqCst) && on_exit(at_exit) {
        IS_REGISTERED.store(true, SeqCst);
    }
    IS_REGISTERED.load(SeqCst)
}
