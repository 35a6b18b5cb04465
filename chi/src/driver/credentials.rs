//! The `credentials` option: code that gives a user and a password for each new connection.

use std::any::TypeId;
use std::sync::Arc;

/// What one connection logs in with.
#[allow(dead_code, reason = "not every build has a server that takes a login")]
pub(crate) struct Login {
    /// Empty for the URL's.
    pub(crate) user: String,
    pub(crate) password: String,
}

#[derive(Clone)]
pub(crate) struct Credentials {
    ask: Arc<dyn Fn() -> Result<Login, String> + Send + Sync>,
    id: CredentialsId,
}

/// Equal only for code that must give the same logins, and so may share connections.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CredentialsId {
    pub(crate) code: TypeId,
    /// Where its captures are. The address stays taken for as long as any connection is shared.
    captures: Option<usize>,
}

impl Credentials {
    pub(crate) fn new<F: Fn() -> Result<Login, String> + Send + Sync + 'static>(ask: F) -> Self {
        let ask = Arc::new(ask);
        let id = CredentialsId {
            code: TypeId::of::<F>(),
            captures: (size_of::<F>() > 0).then(|| Arc::as_ptr(&ask).addr()),
        };
        Self { ask, id }
    }

    pub(crate) fn id(&self) -> CredentialsId {
        self.id
    }

    /// This runs the user's code, so hold no lock.
    #[allow(dead_code, reason = "not every build has a server that takes a login")]
    pub(crate) fn ask(&self) -> Result<Login, String> {
        (self.ask)()
    }
}
