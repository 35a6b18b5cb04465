//! Every shape of function.

mod arguments;
mod associated;
mod async_trait;
mod attributes;
mod control_flow;
mod generics;
mod hygiene;
mod lifetimes;
mod macro_rules;
mod methods;
mod nested;
mod opaque_arguments;
mod qualifiers;
mod shared_results;
mod traits;
