//! Waiting for the background before the program ends.

use crate::base::background::{self, Work};
use crate::base::platform::HAS_THREADS;
use crate::base::{BLOCKING, Error, ErrorKind, Mode, Monotonic, Result, block_on};
use crate::cache::give_up_leases;
use crate::options::{IntoDuration, to_duration};

/// Waits for the refreshes that are running in the background, and for the failed invalidations that are being
/// tried again. Call it before the program ends, so that neither is lost. chi stays usable.
///
/// ```
/// #[chi::cached(expires_in = "1 hour", stale_while_revalidate = "1 day")]
/// fn latest_version() -> String {
///     "1.2.3".to_owned()
/// }
///
/// println!("{}", latest_version());
/// chi::finish("2 s")?;
/// # Ok::<(), chi::Error>(())
/// ```
///
/// # Errors
///
/// Of kind [`Unavailable`](ErrorKind::Unavailable), if some of that is still under way after `timeout`. Those
/// refreshes then give up their leases, so that other processes need not wait for them.
pub fn finish(timeout: impl IntoDuration) -> Result<()> {
    block_on(finish_in(to_duration(timeout), Mode::Inline))
}

/// The async form of [`finish`]. A task needs this one, since refreshes may run on its own executor.
pub async fn finish_async(timeout: impl IntoDuration) -> Result<()> {
    finish_in(to_duration(timeout), Mode::Offloaded).await
}

async fn finish_in(timeout: Result<std::time::Duration>, caller: Mode) -> Result<()> {
    let timeout = timeout?;
    let deadline = Monotonic::default().now().plus(timeout);
    let has_ended =
        background::wait_for(&[Work::Refresh, Work::Retry, Work::Chore], deadline).await;
    let (refreshes, retries) = (Work::Refresh.count(), Work::Retry.count());
    if has_ended || refreshes + retries == 0 {
        return Ok(());
    }
    match caller {
        Mode::Offloaded if HAS_THREADS => BLOCKING.run(give_up_leases).await,
        _ => give_up_leases(),
    }
    let timeout = chi_grammar::duration::format(timeout);
    let message = format!(
        "the background has not finished in {timeout} (refreshes under way: {refreshes}; stores that have yet to take an invalidation: {retries})"
    );
    Err(Error::new(ErrorKind::Unavailable, message))
}
