//! Which tiers share an [`Order`].

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::cache::order::Order;
use crate::options::Plan;

/// By namespace, driver and height. A call takes its locks from high to low, so none can deadlock.
static SHARED: Mutex<BTreeMap<(String, String, usize), Weak<Order>>> = Mutex::new(BTreeMap::new());

/// The order for a cache that has subcaches. Caches that may share one share this too, so that
/// a read through one cannot undo a removal through another.
pub(super) fn order_of(plan: &Plan) -> Option<Arc<Order>> {
    if !plan.has_shared_subcache() {
        return (plan.height() > 0).then(|| Arc::new(Order::new()));
    }
    let id = (
        plan.namespace.clone(),
        plan.driver.name().to_owned(),
        plan.height(),
    );
    let mut shared = SHARED.lock();
    shared.get(&id).and_then(Weak::upgrade).or_else(|| {
        let order = Arc::new(Order::new());
        shared.retain(|_, order| order.strong_count() > 0);
        shared.insert(id, Arc::downgrade(&order));
        Some(order)
    })
}
