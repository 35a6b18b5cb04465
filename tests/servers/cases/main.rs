//! The optional drivers, through the public API, against servers that each test starts and stops.

mod behaviour;
mod data;
mod embedded;
mod functions;
mod limits;
mod logins;
mod memcached;
mod outages;
mod processes;
mod redis;
mod redis_cluster;
mod redis_l1;
mod sql;
mod support;
