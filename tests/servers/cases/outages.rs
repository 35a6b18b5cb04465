//! A server that is down, frozen or restarted.

use chi::{Cache, ErrorKind};

use crate::support::{PASSWORD, Store, eventually, noise, on_each, text, with_faults};

on_each!([redis, memcached, postgres, mysql] [
    a_stopped_server_costs_only_hits,
    a_frozen_server_costs_only_hits,
    a_restart_between_calls_goes_unnoticed,
    a_cache_built_while_its_server_is_down_works_once_it_is_up,
    a_cache_works_and_drops_inside_a_tokio_runtime,
]);

/// Calls until the cache no longer waits for its server, and checks what it says meanwhile.
fn ride_out(cache: &Cache) {
    for call in 0..4 {
        assert_eq!(cache.compute("key", "never", || call), call);
    }
    let error = cache.remove("key").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(
        error
            .to_string()
            .contains("not tried, after several failures")
    );
    assert!(!format!("{error} {error:?}").contains(PASSWORD));
}

fn hits_resume(cache: &Cache) {
    eventually("hits resume", || {
        cache.remove("later").is_ok()
            && cache.compute("later", "never", || 1) == 1
            && cache.compute("later", "never", || 2) == 1
    });
}

fn a_stopped_server_costs_only_hits(mut store: Store) {
    let (cache, faults) = with_faults(store.builder());
    cache.set("key", 99).unwrap();
    store.servers[0].stop();
    ride_out(&cache);
    assert_eq!(faults.lock().unwrap()[0].kind(), ErrorKind::Unavailable);
    store.servers[0].start();
    hits_resume(&cache);
}

fn a_frozen_server_costs_only_hits(store: Store) {
    let (cache, faults) = with_faults(store.builder().timeout("500 ms"));
    eventually("a first write", || cache.set("kept", "value").is_ok());
    store.servers[0].pause();
    // More than the sockets' buffers hold, so that even sending stalls.
    let error = cache.set("large", noise(7 << 20)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    ride_out(&cache);
    let fault = faults.lock().unwrap()[0].to_string();
    assert!(fault.ends_with("timed out"), "{fault}");
    store.servers[0].resume();
    hits_resume(&cache);
    assert_eq!(text(&store.cache(), "kept").unwrap(), "value");
}

fn a_restart_between_calls_goes_unnoticed(mut store: Store) {
    let cache = store.cache();
    let calls: [&dyn Fn() -> chi::Result<()>; 3] = [
        &|| cache.get::<String>("key").map(drop),
        &|| cache.set("key", "value"),
        &|| cache.add("new", "value", "never").map(drop),
    ];
    cache.set("key", "value").unwrap();
    for call in calls {
        store.servers[0].stop();
        store.servers[0].start();
        call().unwrap();
    }
}

fn a_cache_built_while_its_server_is_down_works_once_it_is_up(mut store: Store) {
    store.servers[0].stop();
    let (cache, _) = with_faults(store.builder());
    ride_out(&cache);
    store.servers[0].start();
    hits_resume(&cache);
}

fn a_cache_works_and_drops_inside_a_tokio_runtime(store: Store) {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(async {
        let cache = store.builder().on_get_error("panic").build().unwrap();
        // More calls than a task's budget, past which tokio's own channels stop answering.
        for call in 0..200 {
            assert_eq!(cache.compute("key", "never", || call), 0);
        }
    });
}
