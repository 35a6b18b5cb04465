//! The commands. Each returns its report, and notes what went wrong on the way.

mod entries;
mod namespaces;
mod stats;
mod tags;
mod total;
mod upkeep;

use crate::args::{Args, Command};
use crate::outcome::{Outcome, Result};
use crate::report::Report;
use crate::stores;
use upkeep::Chore;

pub(crate) fn run(args: &Args, outcome: &Outcome) -> Result<Report> {
    let all = |namespaces: &[String]| stores::find(&args.place, namespaces, outcome);
    let one = |namespace| all(std::slice::from_ref(namespace));
    Ok(match &args.command {
        Command::List { namespaces } => namespaces::list(&all(namespaces)?, outcome),
        Command::Verify { namespaces } => namespaces::verify(&all(namespaces)?, outcome)?,
        Command::Keys { namespace } => entries::keys(&one(namespace)?, outcome),
        Command::Show { namespace, key } => entries::show(&one(namespace)?, key, outcome),
        Command::Remove {
            namespace,
            keys,
            force,
        } => entries::remove(&one(namespace)?, keys, *force, outcome),
        Command::InvalidateTag { tag, namespaces } => {
            tags::invalidate(&all(namespaces)?, tag, outcome)?
        }
        Command::Purge {
            namespaces,
            old_versions,
            ..
        } => {
            let chore = if *old_versions {
                Chore::PurgeOldVersions
            } else {
                Chore::Purge
            };
            upkeep::run(chore, &all(namespaces)?, outcome)
        }
        Command::Clear(targets) => upkeep::run(Chore::Clear, &all(&targets.namespaces)?, outcome),
        Command::Reduce { size, targets } => match (all(&targets.namespaces)?, size.total) {
            (caches, Some(total)) => total::reduce(&caches, total, outcome),
            (caches, None) => {
                upkeep::run(Chore::Reduce(size.to.unwrap_or(u64::MAX)), &caches, outcome)
            }
        },
        Command::Stats { logs } => stats::sum(logs, outcome),
    })
}
