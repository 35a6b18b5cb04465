//! What a body calls to name its inputs.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::frames::{gather, is_computing};
use super::input::digest_of_variable;
use super::strays::{Audience, Place};
use super::{Input, Tag};
use crate::base::watch::{content_of, require_files, state_of};
use crate::base::{Error, Result};

/// Tags the value that is being computed, and those of all its cached callers.
///
/// A tag is any `Serialize` value, compared as keys are. Outside a computation this does nothing.
///
/// ```
/// #[chi::cached]
/// fn team_of(user: u64) -> u64 {
///     let team = user / 10;
///     chi::tag(("team", team));
///     team
/// }
///
/// team_of(71);
/// chi::invalidate_tag(("team", 7))?;
/// team_of(71); // runs again
/// # Ok::<(), chi::Error>(())
/// ```
#[track_caller]
pub fn tag(tag: impl Serialize) {
    if let Some(audience) = audience() {
        audience.declare(Tag::new(&tag));
    }
}

/// Like [`tag`], for one that is made from a `secret` argument.
#[track_caller]
pub fn secret_tag(tag: impl Serialize) {
    if let Some(audience) = audience() {
        audience.declare(Tag::new(&tag).map(Tag::without_name));
    }
}

/// A function's `tags` for one value whose body does not declare them: one that is primed, or an element of a batch.
pub struct Tags(pub(crate) Vec<Result<Tag>>);

#[allow(missing_docs)]
impl Tags {
    pub const NONE: Self = Self(Vec::new());

    pub fn tag(mut self, tag: impl Serialize) -> Self {
        self.0.push(Tag::new(&tag));
        self
    }

    pub fn secret_tag(mut self, tag: impl Serialize) -> Self {
        self.0.push(Tag::new(&tag).map(Tag::without_name));
        self
    }
}

/// Starts the body of a batch function. In a run, each element gets its own tags. Called uncached, the body gives them
/// all to its caller.
#[track_caller]
pub fn tag_elements(all: Vec<Tags>) {
    let mut all = Some(all);
    gather(|gathered| {
        if gathered.is_run && gathered.element_tags.is_none() {
            gathered.element_tags = all.take();
        }
    });
    if let Some((all, audience)) = all.zip(audience()) {
        (all.into_iter().flat_map(|it| it.0)).for_each(|tag| audience.declare(tag));
    }
}

/// `None` if an input that the caller names would count for no computation.
#[track_caller]
fn audience() -> Option<Audience> {
    Some(Audience::at(&Place::of_caller())).filter(|it| is_computing() || !it.is_empty())
}

impl Tag {
    pub(crate) fn declare(tag: Result<Self>) {
        gather(|gathered| gathered.declare(tag));
    }
}

/// Makes the value that is being computed, and those of all its cached callers, a miss once the
/// file or folder at `path` is changed, replaced, created or removed.
///
/// Call it before reading the file. Outside a computation it does nothing.
///
/// ```
/// #[chi::cached]
/// fn greeting() -> String {
///     chi::depend_on_file("greeting.txt");
///     std::fs::read_to_string("greeting.txt").unwrap_or_else(|_| "hello".into())
/// }
/// # assert_eq!(greeting(), "hello");
/// ```
#[track_caller]
pub fn depend_on_file(path: impl AsRef<Path>) {
    if let Some(audience) = audience().filter(|it| can_look(it, "`depend_on_file`")) {
        let input = Input::File(path.as_ref().into(), state_of(path.as_ref()));
        audience.gather(|gathered| gathered.declared().add(input.clone()));
    }
}

/// Like [`depend_on_file`], by the bytes: a touched file or a fresh checkout still hits.
#[track_caller]
pub fn depend_on_content(path: impl AsRef<Path>) {
    if let Some(audience) = audience().filter(|it| can_look(it, "`depend_on_content`")) {
        let path: Arc<Path> = path.as_ref().into();
        let (state, content) = (state_of(&path), content_of(&path));
        audience.gather(|gathered| {
            gathered
                .declared()
                .add(Input::Content(Arc::clone(&path), content));
            gathered.note_hashed(Arc::clone(&path), state);
        });
    }
}

/// Where there are no files, the value is not stored, and the fault says why.
fn can_look(audience: &Audience, caller: &str) -> bool {
    let spoil = |fault: Error| audience.gather(|gathered| gathered.spoil(fault.clone()));
    require_files(caller).map_err(spoil).is_ok()
}

/// Like [`depend_on_file`], for an environment variable, set or not. Only a digest of its value is
/// stored.
#[track_caller]
pub fn depend_on_env(name: impl AsRef<OsStr>) {
    if let Some(audience) = audience() {
        let input = Input::Variable(name.as_ref().into(), digest_of_variable(name.as_ref()));
        audience.gather(|gathered| gathered.declared().add(input.clone()));
    }
}
