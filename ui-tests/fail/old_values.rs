use chi::cached;

#[cached(expires_in = 10, soft_timeout = 1)]
fn timeout_with_no_old_value() {}

#[cached(expires_in = 10, retry_after = 1)]
fn rest_with_no_old_value() {}

#[cached(expires_in = 10, stale_if_error = 60, soft_timeout = 1)]
fn result_cannot_be_sent() -> Result<u8, std::rc::Rc<u8>> {
    Ok(1)
}

fn main() {}
