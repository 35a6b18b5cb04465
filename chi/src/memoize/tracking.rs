//! `track`: what a cached function is to a computation that follows its calls.
//!
//! It is its code, the paths that it watches, and two tags that its controls invalidate: one for
//! the key and one for all its entries.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use twox_hash::XxHash3_64;

use super::function::FunctionOptions;
use super::invalidation::invalidate;
use super::namespaces;
use super::request::Request;
use super::site::{Instance, Site};
use crate::base::{Mode, Result};
use crate::inputs::{self, Input, Tag, Uses, frames};
use crate::key::Key;
use crate::options::{Evaluate, Layers, Options, while_evaluating};

/// Where to find what joins a function's tokens, or stands for them: its `version`, its `release`
/// and what it leaves to the build.
pub enum Edition {
    /// It has none of these.
    Plain,
    /// They can be evaluated without a call.
    Fixed(Evaluate<FunctionOptions>),
    /// They may depend on generic arguments, so they are known only from the first call.
    PerInstance,
}

/// What is worked out once for a function that is followed.
pub(super) struct Followed {
    identity: Arc<str>,
    /// `None` for [`Edition::PerInstance`].
    code: Option<u64>,
}

/// Lets entries that name cached functions be checked.
pub(super) fn introduce_functions() {
    inputs::set_judge_of_cached_code(has_code);
}

fn has_code(identity: &str, code: u64) -> bool {
    static BY_PATH: OnceLock<HashMap<&str, Vec<&Site>>> = OnceLock::new();
    let by_path = BY_PATH.get_or_init(|| {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        Site::all().for_each(|site| by_path.entry(site.path()).or_default().push(site));
        by_path
    });
    let path = identity.split_once(' ').unwrap_or_default().1;
    let matches = |site: &&Site| match site.followed() {
        Ok(followed) if *followed.identity != *identity => false,
        Ok(Followed {
            code: Some(own), ..
        }) => *own == code,
        Ok(_) => site
            .instances()
            .any(|it| it.code().is_ok_and(|own| own == code)),
        Err(_) => false,
    };
    by_path
        .get(path)
        .is_some_and(|sites| sites.iter().any(matches))
}

impl Site {
    fn followed(&self) -> Result<&Followed> {
        if let Some(followed) = self.followed.get() {
            return Ok(followed);
        }
        // No lock is held here, because this runs the user's expressions.
        let own = match self.declaration.edition {
            Edition::Plain => Some(FunctionOptions::default()),
            Edition::Fixed(own) => Some(while_evaluating(self.declaration.location, own)?),
            Edition::PerInstance => None,
        };
        let followed = Followed {
            identity: self.identity().into(),
            code: own.map(|own| self.code(&own, "")),
        };
        Ok(self.followed.get_or_init(|| Box::new(followed)))
    }

    fn code(&self, own: &FunctionOptions, instance: &str) -> u64 {
        // A function whose namespace cannot be opened runs uncached, and has no release.
        let shared = namespaces::with_current(|namespaces| namespaces.open_for(self));
        let shared = shared.map(|cache| cache.rules().options.clone());
        let edition = own.edition(self.declaration.fingerprint, &shared.unwrap_or_default());
        XxHash3_64::oneshot(format!("{edition} {instance}").as_bytes())
    }

    /// Outdates what was made from any of the function's entries.
    pub(super) async fn outdate_callers(&self, caller: Mode) -> Result<()> {
        match is_in_use() {
            true => invalidate(Tag::of_clear(&self.identity())?, caller).await,
            false => Ok(()),
        }
    }
}

impl Instance {
    fn code(&self) -> Result<u64> {
        Ok(self.site.code(&self.written_options()?, &self.name))
    }

    /// Makes the function an input of the tracking computation that calls it.
    #[cold]
    pub(super) fn follow(&self) {
        let inputs = self
            .site
            .followed()
            .and_then(|Followed { identity, code }| {
                let code = code.map_or_else(|| self.code(), Ok)?;
                Ok([
                    Input::Code(Arc::clone(identity), code),
                    Input::Tag(Tag::of_clear(identity)?),
                ])
            });
        frames::gather(|gathered| match inputs {
            Ok(inputs) => inputs.into_iter().for_each(|input| gathered.follow(input)),
            Err(fault) => gathered.spoil(fault),
        });
    }
}

impl Request {
    /// Makes the key and the watched paths inputs of the computation that calls, if it tracks.
    #[inline]
    pub(super) fn follow(&self) {
        if frames::is_tracking() {
            self.follow_key();
        }
    }

    #[cold]
    fn follow_key(&self) {
        let call = Input::Tag(Tag::of_call(&self.key));
        frames::gather(|gathered| {
            gathered.follow(call);
            self.watches.iter().for_each(|watch| watch.add_to(gathered));
        });
    }
}

/// Outdates what was made from the entry under `key`.
pub(super) async fn outdate_callers(key: &Key, caller: Mode) -> Result<()> {
    match is_in_use() {
        true => invalidate(Tag::of_call(key), caller).await,
        false => Ok(()),
    }
}

/// Whether any function or cache of the program may have `track`. If not, controls tell no one.
pub(super) fn is_in_use() -> bool {
    if Uses::Track.is_in_program() || frames::has_ever_tracked() {
        return true;
    }
    let config = Layers::global();
    let storages = config
        .storage_names()
        .into_iter()
        .flat_map(|name| config.storage(name));
    let named = config
        .namespace_names()
        .into_iter()
        .flat_map(|name| config.namespace(name));
    let tracks = |section: Options| section.flag("track") == Some(true);
    (config.defaults().into_iter().chain(storages).chain(named))
        .flatten()
        .any(tracks)
}
