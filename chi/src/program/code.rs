//! The code of this build's cached functions, which a stored entry's inputs are compared with.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use twox_hash::XxHash3_64;

use super::{FunctionOptions, Site, Source, sites_in, written_options};
use crate::base::{Error, Result};
use crate::inputs::{Input, Inputs, tracked_code_of};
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
    tracks: bool,
    /// `None` for [`Edition::PerInstance`].
    code: Option<u64>,
}

/// A function among the `inputs` that this build lacks, or has with other code.
pub(crate) fn edited_function(inputs: &Inputs) -> Option<Input> {
    let is_edited =
        |input: &&Input| matches!(input, Input::Code(name, code) if !has_code(name, *code));
    inputs.list.others().find(is_edited).cloned()
}

/// The code that this build has for a function, if that is known without a call.
pub(crate) fn code_of(identity: &str) -> Option<u64> {
    tracked_code_of(identity).or_else(|| followed_as(identity).find_map(|(_, own)| own.code))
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

fn followed_as(identity: &str) -> impl Iterator<Item = (&'static Site, &'static Followed)> {
    let all =
        (sites_named(identity).iter()).filter_map(|&site| Some((site, site.followed().ok()?)));
    all.filter(move |(_, own)| *own.identity == *identity)
}

fn has_code(identity: &str, code: u64) -> bool {
    let matches = |(site, own): (&Site, &Followed)| {
        let is_an_instances = || site.instance_codes.lock().contains(&code);
        own.code.map_or_else(is_an_instances, |it| it == code)
    };
    tracked_code_of(identity) == Some(code) || followed_as(identity).any(matches)
}

/// Refuses a `config` that gives another `release` to a function whose code has been worked out.
pub(crate) fn check_releases(config: &Layers) -> Result<()> {
    let differs = |site: &&Site| {
        (site.followed.get()).is_some_and(|it| it.release != site.inherited(config).0)
    };
    Site::all().find(differs).map_or(Ok(()), |site| {
        let why = "has already been followed with another `release`; install the configuration before the first cached call";
        Err(Error::config(format!("{} {why}", site.describe())))
    })
}

impl Site {
    /// Whether its path or its `id` is `name`, or ends with that.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        let mut starts = [self.own_path(), self.path()]
            .into_iter()
            .filter_map(|it| it.strip_suffix(name));
        starts.any(|it| it.is_empty() || it.ends_with("::"))
    }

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
        let (release, tracks) = self.inherited(&Layers::global());
        let mut followed = Followed {
            identity: self.identity().into(),
            code: None,
            release,
            tracks,
        };
        followed.code = own.map(|own| self.hash_code(&own, &followed, ""));
        Ok(self.followed.get_or_init(|| Box::new(followed)))
    }

    /// The `release` and `track` of its namespace. A function whose namespace cannot be opened runs uncached, and has
    /// neither.
    fn inherited(&self, config: &Layers) -> (Option<String>, bool) {
        let plan = || {
            let namespace = self.namespace().ok()?;
            let written = written_options(namespace, &sites_in(namespace, Some(self)), config);
            Plan::resolve_in_memory(&written.ok()?, config).ok()
        };
        let options = plan().map(|plan| plan.options).unwrap_or_default();
        let release = options.text("release").map(str::to_owned);
        (release, options.flag("track") == Some(true))
    }

    fn hash_code(&self, own: &FunctionOptions, followed: &Followed, instance: &str) -> u64 {
        let edition = own.edition(self.declaration.fingerprint, followed.release.as_deref());
        let tracks = own.options.flag("track").unwrap_or(followed.tracks);
        let source = own.follows_source(tracks).then(|| Source::of(self, ""));
        let source = source
            .flatten()
            .map_or(String::new(), |it| format!(" {:x}", it.digest));
        XxHash3_64::oneshot(format!("{edition} {instance}{source}").as_bytes())
    }

    /// The name and the code of the function, or of an `instance` of it with its `own` options.
    pub(crate) fn code(
        &self,
        instance: &str,
        own: impl FnOnce() -> Result<FunctionOptions>,
    ) -> Result<(&Arc<str>, u64)> {
        let followed = self.followed()?;
        let identity = &followed.identity;
        if let Some(code) = followed.code {
            return Ok((identity, code));
        }
        let code = self.hash_code(&own()?, followed, instance);
        let mut known = self.instance_codes.lock();
        if !known.contains(&code) {
            known.push(code);
        }
        Ok((identity, code))
    }
}
