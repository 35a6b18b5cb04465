//! Putting the functions of one build into the test's store.

use chi::{Cache, Config, Error, driver};

use crate::common;
use crate::drivers::{FiveMethods, REFUSAL, Switched};
use crate::function::Function;

/// `wrapper` is the name of a custom driver, or `none`. Gives the functions that are in the store.
///
/// A function that the build lacks stays in memory and is never called, so chi knows nothing of its
/// namespace in the store.
pub(crate) fn install(
    name: String,
    address: &str,
    wrapper: &str,
    is_new: bool,
) -> chi::Result<Vec<Function>> {
    let mut plain = (common::options(&name, address))
        .on_get_error(complain)
        .on_set_error(complain);
    if wrapper != "none" {
        // For a server the root is unused. But with none, chi takes a custom driver's functions and
        // its other namespaces for two stores, and retries for each at its own time.
        plain = plain.driver(wrapper).root_dir(address);
    }
    let layered = plain.clone().l1_cache(Cache::builder().driver("memory"));
    let open = move |settings: &driver::Settings| driver::open(&name, settings).map(FiveMethods);
    let open_too = open.clone();
    let mut config = Config::new()
        .driver("five_methods", move |settings| {
            Ok(Box::new(open(settings)?))
        })
        .driver("switched", move |settings| {
            Ok(Box::new(Switched(open_too(settings)?)))
        })
        .namespace("markers", layered.clone())
        .namespace("probes", plain.clone());
    let mut functions = Vec::from(Function::ALL);
    functions.retain(|it| it.is_stored() && it.is_in_build(is_new));
    for function in &functions {
        let options = if function.has_l1() { &layered } else { &plain };
        config = config.namespace(format!("{function:?}"), options.clone());
    }
    config.install()?;
    Ok(functions)
}

/// Any fault but a refused write is a line that the test does not expect.
fn complain(error: &Error) {
    let text = format!("{error:?}");
    if ![REFUSAL, "NOPERM", "can't run this command"]
        .iter()
        .any(|it| text.contains(it))
    {
        println!("fault: {}", text.replace('\n', " "));
    }
}
