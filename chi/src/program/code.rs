//! The code of this build's cached functions, which a stored entry's inputs are compared with.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use twox_hash::XxHash3_64;

use super::{FunctionOptions, Site, sites_in, written_options};
use crate::base::{Error, Result};
use crate::inputs::{Input, List, has_tracked_code};
use crate::options::{Evaluate, Layers, Plan, while_evaluating};

/// Where to find what joins a function's tokens, or stands for them: its `version`, its `release`
/// and what it leaves to the build.
pub enum Edition {
    /// It has none of these.
    Tokens,
    /// They can be evaluated without a call.
    Fixed(Evaluate<FunctionOptions>),
    /// They may depend on generic arguments, so they are known only from the first call.
    PerInstance,
}

/// What is worked out once for a function that is followed.
pub(super) struct Followed {
    identity: Arc<str>,
    /// Its namespace's.
    release: Option<String>,
    /// `None` for [`Edition::PerInstance`].
    code: Option<u64>,
}

/// A function in `list` that this build lacks, or has with other code.
pub(crate) fn edited_function(list: &List) -> Option<Input> {
    let is_edited = |input: &&Input| matches!(input, Input::Code(name, code) if !has_tracked_code(name, *code) && !has_cached_code(name, *code));
    list.others().find(is_edited).cloned()
}

/// Whether it is a function whose code this process does not know, as it has yet to call it.
pub(crate) fn is_known_only_once_called(function: &Input) -> bool {
    let is_unknown = |site: &&Site| {
        matches!(site.declaration.edition, Edition::PerInstance)
            && site.instance_codes.lock().is_empty()
    };
    matches!(function, Input::Code(identity, _) if sites_named(identity).iter().any(is_unknown))
}

fn sites_named(identity: &str) -> &'static [&'static Site] {
    static BY_PATH: OnceLock<HashMap<&str, Vec<&Site>>> = OnceLock::new();
    let by_path = BY_PATH.get_or_init(|| {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        Site::all().for_each(|site| by_path.entry(site.path()).or_default().push(site));
        by_path
    });
    let path = identity.split_once(' ').unwrap_or_default().1;
    by_path.get(path).map_or(&[], Vec::as_slice)
}

fn has_cached_code(identity: &str, code: u64) -> bool {
    let matches = |site: &&Site| {
        site.followed().is_ok_and(|own| {
            let is_an_instances = || site.instance_codes.lock().contains(&code);
            *own.identity == *identity && own.code.map_or_else(is_an_instances, |it| it == code)
        })
    };
    sites_named(identity).iter().any(matches)
}

/// Refuses a `config` that gives another `release` to a function whose code has been worked out.
pub(crate) fn check_releases(config: &Layers) -> Result<()> {
    let differs =
        |site: &&Site| (site.followed.get()).is_some_and(|it| it.release != site.release(config));
    Site::all().find(differs).map_or(Ok(()), |site| {
        let why = "has already been followed with another `release`; install the configuration before the first cached call";
        Err(Error::config(format!("{} {why}", site.describe())))
    })
}

impl Site {
    fn followed(&self) -> Result<&Followed> {
        if let Some(followed) = self.followed.get() {
            return Ok(followed);
        }
        // No lock is held here, because this runs the user's expressions.
        let own = match self.declaration.edition {
            Edition::Tokens => Some(FunctionOptions::default()),
            Edition::Fixed(own) => Some(while_evaluating(self.declaration.location, own)?),
            Edition::PerInstance => None,
        };
        let release = self.release(&Layers::global());
        let followed = Followed {
            identity: self.identity().into(),
            code: own.map(|own| self.hash_code(&own, release.as_deref(), "")),
            release,
        };
        Ok(self.followed.get_or_init(|| Box::new(followed)))
    }

    /// A function whose namespace cannot be opened runs uncached, and has none.
    fn release(&self, config: &Layers) -> Option<String> {
        let namespace = self.namespace().ok()?;
        let written = written_options(namespace, &sites_in(namespace, Some(self)), config).ok()?;
        let plan = Plan::resolve_in_memory(&written, config).ok()?;
        plan.options.text("release").map(str::to_owned)
    }

    fn hash_code(&self, own: &FunctionOptions, release: Option<&str>, instance: &str) -> u64 {
        let edition = own.edition(self.declaration.fingerprint, release);
        XxHash3_64::oneshot(format!("{edition} {instance}").as_bytes())
    }

    /// The name and the code of the function, or of an `instance` of it with its `own` options.
    pub(crate) fn code(
        &self,
        instance: &str,
        own: impl FnOnce() -> Result<FunctionOptions>,
    ) -> Result<(&Arc<str>, u64)> {
        let followed = self.followed()?;
        let (identity, release) = (&followed.identity, followed.release.as_deref());
        if let Some(code) = followed.code {
            return Ok((identity, code));
        }
        let code = self.hash_code(&own()?, release, instance);
        let mut known = self.instance_codes.lock();
        if !known.contains(&code) {
            known.push(code);
        }
        Ok((identity, code))
    }
}
