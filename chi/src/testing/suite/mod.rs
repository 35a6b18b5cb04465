//! The behaviours that every storing driver must show. Only the macro's expansion names them.

#![allow(missing_docs, reason = "each behaviour's name is its description")]

pub mod atomic;
pub mod entries;
pub mod expiry;
pub mod lists;
pub mod namespaces;
mod rig;
pub mod size;
pub mod trace;

pub use rig::{Rig, run};

/// Defines a test for each behaviour that a storing driver must show, once with the driver alone
/// and once behind an L1. One of them replays a trace recorded from Perl's CHI.
///
/// It takes a function that gives each test its [`Subject`](crate::testing::Subject), and defines
/// the modules `alone` and `behind_l1`, so give each driver a module of its own.
///
/// ```
/// mod my_driver {
///     use chi::testing::{Subject, behaviour_suite};
///
///     behaviour_suite!(subject);
///
///     fn subject() -> Subject {
///         let folder = tempfile::tempdir().unwrap();
///         let config = chi::Config::new().driver("mine", |settings| chi::driver::open("file", settings));
///         Subject::new(config.builder().driver("mine").root_dir(&folder)).keeping(folder)
///     }
/// }
/// ```
#[doc(hidden)]
#[macro_export]
macro_rules! __behaviour_suite {
    ($subject:expr $(,)?) => {
        $crate::__behaviour_suite!(@list alone, false, $subject);
        $crate::__behaviour_suite!(@list behind_l1, true, $subject);
    };
    (@list $module:ident, $is_behind_l1:literal, $subject:expr) => {
        mod $module {
            #[allow(unused_imports)]
            use super::*;

            $crate::__behaviour_suite! { @tests $is_behind_l1, $subject,
                entries {
                    a_value_stays_until_overwritten_or_removed
                    empty_values_are_hits
                    any_bytes_come_back_whole
                    every_serializer_and_compression_round_trip
                    a_value_of_another_type_is_an_error
                    a_value_over_max_value_size_is_refused
                    hostile_keys_stay_apart
                    key_options_keep_keys_apart
                    many_keys_are_answered_in_order
                    a_batch_may_be_empty_or_long
                    async_calls_see_the_same_entries
                }
                expiry {
                    an_entry_expires_on_the_dot
                    an_entry_may_have_its_own_lifetime
                    an_expired_entry_can_still_be_inspected
                    expire_keeps_the_value_and_creates_nothing
                    expire_if_judges_one_read
                    a_busy_lock_serves_the_old_value_for_a_while
                    variance_expires_some_reads_early
                    reads_keep_an_idle_entry_alive_within_its_lifetime
                    uses_or_time_whichever_runs_out_first
                    inspecting_spends_no_use
                    a_policy_of_the_users_own_decides
                    a_policys_data_stays_with_its_value
                    a_count_in_a_policys_data_is_exact_under_threads
                    auto_remove_stale_removes_what_a_read_finds_expired
                    keys_that_never_come_back_do_not_pile_up
                    expires_on_backend_leaves_a_window_for_stale_reads
                }
                atomic {
                    add_and_replace_go_by_validity
                    append_lengthens_text_and_bytes_and_keeps_the_expiry
                    one_of_many_adds_wins
                    no_append_is_lost
                    a_use_count_is_exact_under_threads
                    each_computation_serves_exactly_its_uses
                    one_reader_gets_the_busy_lock
                    a_reader_never_sees_half_a_write
                    #[cfg(not(target_family = "wasm"))]
                    callers_of_one_key_share_one_computation
                    #[cfg(not(target_family = "wasm"))]
                    different_keys_compute_side_by_side
                    a_failed_computation_stores_nothing_and_frees_the_key
                    a_value_invalidated_while_computed_is_not_stored
                }
                namespaces {
                    clear_empties_only_its_namespace
                    hostile_namespaces_stay_apart
                    a_namespace_may_look_like_a_path
                    listed_keys_find_their_entries
                    purge_removes_only_what_has_expired
                    namespaces_are_listed_by_their_own_text
                    a_second_cache_shares_the_entries_as_declared
                    a_mirror_gets_every_change
                }
                size {
                    the_size_follows_every_change
                    the_least_recently_used_entry_makes_room
                    nearest_expiry_discards_what_would_go_soonest
                    a_discard_policy_of_the_users_own_decides
                    an_exceeded_limit_is_reduced_by_its_factor
                    max_size_holds_after_every_write
                    a_value_larger_than_the_limit_evicts_nothing
                    a_live_cache_can_be_shrunk
                    a_limit_can_be_put_on_a_cache_that_had_none
                }
                trace {
                    the_answers_are_those_of_perls_chi
                }
            }
        }
    };
    (@tests $is_behind_l1:literal, $subject:expr, $($topic:ident { $($(#[$only:meta])? $behaviour:ident)+ })+) => {$($(
        $(#[$only])?
        #[test]
        fn $behaviour() {
            let subject: fn() -> $crate::testing::Subject = $subject;
            $crate::testing::suite::run(subject(), $is_behind_l1, $crate::testing::suite::$topic::$behaviour);
        }
    )+)+};
}
