//! One store and what belongs to it, shared by every view. It knows nothing of subcaches' contents.

mod entries;
mod events;
mod namespace;
mod sharing;
mod sizing;
mod tags;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub(super) use entries::ReadAs;
use events::Events;
use sizing::Sizing;
use tags::TagStatus;

use super::epochs::Epochs;
use super::fallback::Fallback;
use super::renewals::Renewals;
use super::stats::Tally;
use super::store::Store;
use super::workers::Workers;
use super::{Flights, SubcacheType};
use crate::base::fork::Process;
use crate::base::platform::HAS_THREADS;
use crate::driver::Abilities;
use crate::key::KeyRules;
use crate::options::{Options, Plan};

pub(super) struct Tier {
    pub(super) namespace: String,
    pub(super) driver_name: String,
    pub(super) abilities: Abilities,
    /// The options that the tier was opened with.
    pub(super) options: Options,
    pub(super) store: Store,
    pub(super) key_rules: KeyRules,
    pub(super) sizing: Sizing,
    pub(super) fallback: Fallback,
    pub(super) tags: TagStatus,
    pub(super) flights: Flights,
    pub(super) tally: Arc<Tally>,
    pub(super) events: Arc<Events>,
    pub(super) l1: Option<Arc<Tier>>,
    pub(super) mirror: Option<Arc<Tier>>,
    /// Present if there are subcaches.
    pub(super) epochs: Option<Arc<Epochs>>,
    /// Neither this tier nor any below it can block.
    pub(super) is_local: bool,
    /// Absent if it is local.
    pub(super) workers: Option<Arc<Workers>>,
    pub(super) renewals: Renewals,
    /// The process whose L1 hears of others' changes, if the driver may tell of them.
    pub(super) listening_in: Option<AtomicU32>,
    /// Users have a handle on the cache, and so may ask when an entry was made.
    pub(super) is_inspected: AtomicBool,
    /// An option of one of its views has been changed.
    pub(super) is_retuned: AtomicBool,
    /// As an L1: the removals that it has failed, and how many of them a clear has since made
    /// good. While the two differ it may hold an old value, and is not read.
    pub(super) failed_removals: AtomicU64,
    pub(super) mended_removals: AtomicU64,
    /// One bit for each kind of fault that has been printed for want of a logger.
    pub(super) kinds_printed: AtomicU32,
}

impl Tier {
    pub(super) fn new(
        plan: &Plan,
        owner: &str,
        key_rules: KeyRules,
        parent: Option<(&Arc<Tally>, SubcacheType)>,
    ) -> Arc<Self> {
        let label = match (plan.options.text("label"), parent) {
            (Some(label), _) => label.to_owned(),
            (None, Some((parent, kind))) => format!("{}:{kind}", parent.label.read()),
            (None, None) => plan.driver.name().to_owned(),
        };
        let abilities = plan.driver.abilities();
        let events = Arc::new(Events::default());
        let store = Store::new(plan, owner, Some(events.clone()));
        let served = parent.filter(|(_, kind)| *kind == SubcacheType::L1);
        let tally = Tally::new(
            &plan.namespace,
            label,
            served.map(|(parent, _)| Arc::clone(parent)),
        );
        let subtier = |plan: &Option<Box<Plan>>, kind| {
            let open = |plan| Self::new(plan, owner, key_rules.clone(), Some((&tally, kind)));
            plan.as_deref().map(open)
        };
        let l1 = subtier(&plan.l1, SubcacheType::L1);
        let mirror = subtier(&plan.mirror, SubcacheType::Mirror);
        Arc::new(Self {
            namespace: plan.namespace.clone(),
            driver_name: plan.driver.name().to_owned(),
            options: plan.options.clone(),
            sizing: Sizing::new(plan, &store),
            fallback: Fallback::default(),
            tags: TagStatus::new(&store),
            flights: match &store {
                Store::Local(local) => Flights(Arc::clone(&local.memory)),
                Store::External(_) => Flights::new(),
            },
            epochs: sharing::epochs_of(plan),
            is_local: !plan.has_external_tier(),
            workers: (plan.has_external_tier() && HAS_THREADS).then(|| Workers::of(plan)),
            renewals: Renewals::default(),
            listening_in: (l1.is_some() && abilities.tells_of_changes)
                .then(|| Process::current().id().into()),
            is_inspected: AtomicBool::new(false),
            is_retuned: AtomicBool::new(false),
            failed_removals: AtomicU64::new(0),
            mended_removals: AtomicU64::new(0),
            kinds_printed: AtomicU32::new(0),
            abilities,
            store,
            key_rules,
            tally,
            events,
            l1,
            mirror,
        })
    }
}
