//! What the namespaces in one database share, and how a piece of work is seen through.

use std::sync::Arc;
use std::time::Instant;

use super::session::{Session, SqlError, SqlResult};
use super::tables::Tables;
use crate::base::Result;
use crate::base::fork_gate::CloseOnFork;
use crate::driver::server::{
    Backoff, ConnectionPool, Connector, Failure, Peer, PoolOptions, Renewer, Space,
};

/// Enough to create the tables and the stripes, however slow that is.
const SURE_TRIES: u32 = 4;

pub(crate) struct Database<C: Connector> {
    pool: Arc<ConnectionPool<C>>,
    pub(super) renewer: Renewer,
    _close_on_fork: Option<CloseOnFork>,
}

impl<C: Connector<Connection = S>, S: Session> Database<C> {
    pub(crate) fn new(connector: C, peer: Peer, options: PoolOptions) -> Self {
        let pool = ConnectionPool::new(connector, peer, options);
        let shared = Arc::clone(&pool);
        Self {
            pool,
            renewer: Renewer::default(),
            _close_on_fork: C::IS_EMBEDDED.then(|| CloseOnFork::new(move || shared.close_idle())),
        }
    }

    /// Runs `work`, again after each error that can be mended. Tables are created only when they
    /// prove to be missing, so a user without that right can work with existing ones.
    pub(super) fn run<T>(
        &self,
        space: &Space,
        prefix: &str,
        is_urgent: bool,
        mut work: impl FnMut(&mut Tables<S>) -> SqlResult<T>,
    ) -> Result<T> {
        let timeout = self.pool.options().timeout;
        self.pool.call_in_order(is_urgent, |session| {
            session.check_place()?;
            let mut tables = Tables {
                session,
                space,
                prefix,
            };
            let started = Instant::now();
            let mut tries = 0;
            let mut outcome = work(&mut tables);
            loop {
                let error = match outcome {
                    Ok(result) => return Ok(result),
                    Err(SqlError::Failed(failure)) if !failure.keeps_connection() => {
                        return Err(failure);
                    }
                    Err(error) => error,
                };
                // There may be no transaction to end. But no later call must find one open.
                if tables.session.command("ROLLBACK").is_err() {
                    return Err(Failure::Unusable(Failure::from(error).into_cause()));
                }
                let mended = match error {
                    SqlError::Failed(failure) => return Err(failure),
                    _ if tries >= SURE_TRIES && started.elapsed() > timeout => {
                        return Err(error.into());
                    }
                    SqlError::NoTable(_) => tables.create_tables(),
                    SqlError::NoStripes => tables.create_stripes(),
                    SqlError::Transient(_) => {
                        Backoff::pause_after(tries);
                        Ok(())
                    }
                };
                outcome = mended.and_then(|()| work(&mut tables));
                tries += 1;
            }
        })
    }
}
