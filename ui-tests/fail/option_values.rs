use chi::cached;

#[cached(expires_in = "10 fortnights")]
fn bad_duration() {}

#[cached(expires_in = -1)]
fn negative_duration() {}

#[cached(max_size = "lots")]
fn bad_size() {}

#[cached(num_uses = 0)]
fn no_uses() {}

#[cached(refresh_ahead = 80)]
fn share_as_percent() {}

#[cached(on_get_error = "shout")]
fn bad_choice() {}

#[cached(driver = "fiel")]
fn misspelt_driver() {}

#[cached(driver = "memory", root_dir = "cache")]
fn option_of_another_driver() {}

#[cached(driver = "file", weigher = |_| 1)]
fn weigher_on_disk() {}

#[cached(driver = "file", l1_cache { expires_in = 1 })]
fn parents_option_in_a_subcache() {}

#[cached(expires_in = seconds)]
fn option_from_an_argument(seconds: u64) -> u64 {
    seconds
}

#[cached(skip(bd))]
fn skips_no_argument(db: u8) -> u8 {
    db
}

#[cached(driver = "redis")]
fn feature_is_off() {}

#[cached(id = app::llm::ask)]
fn id_without_quotes() {}

#[cached(id = "my-app::ask")]
fn id_is_no_path() {}

#[cached(id = "crate::llm::ask")]
fn relative_id() {}

fn main() {}
