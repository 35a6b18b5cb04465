//! Which tiers share their [`Epochs`].

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::base::fork_gate::Registry;
use crate::cache::epochs::Epochs;
use crate::options::Plan;

/// By namespace, driver and height. A call takes its locks from high to low, so none can deadlock.
static SHARED: Registry<BTreeMap<(String, String, usize), Weak<Epochs>>> =
    Registry::new(BTreeMap::new());

/// The epochs of a cache that has subcaches. Caches that may share one share this too, so that
/// a read through one cannot undo a removal through another.
pub(super) fn epochs_of(plan: &Plan) -> Option<Arc<Epochs>> {
    if !plan.has_shared_subcache() {
        return (plan.height() > 0).then(|| Arc::new(Epochs::new()));
    }
    let id = (
        plan.namespace.clone(),
        plan.driver.name().to_owned(),
        plan.height(),
    );
    let mut shared = SHARED.lock();
    shared.get(&id).and_then(Weak::upgrade).or_else(|| {
        let epochs = Arc::new(Epochs::new());
        shared.retain(|_, epochs| epochs.strong_count() > 0);
        shared.insert(id, Arc::downgrade(&epochs));
        Some(epochs)
    })
}
