//! The optional drivers, through the public API, against servers that each test starts and stops.

mod behaviour;
mod checks;
mod connections;
mod data;
mod embedded;
mod expiry;
mod forks;
mod functions;
mod leases;
mod limits;
mod logins;
mod memcached;
mod model;
mod old_values;
mod outages;
mod prefixes;
mod processes;
mod redis;
mod redis_cluster;
mod redis_l1;
mod redis_sentinel;
mod sql;
mod support;
mod tags;
mod tasks;
mod tls;
