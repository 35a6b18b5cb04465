//! A PostgreSQL URL and its TLS parameters. With no TLS feature, no file that it names is read.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/postgres/tls.rs"]
mod tls;
#[path = "../src/urls.rs"]
mod urls;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    urls::check(input, &["postgres", "postgresql"], "password", |url| {
        let (text, parameters) =
            url.split_off(|name| tls::PARAMETERS.into_iter().find(|it| *it == name));
        let config = text.parse::<tokio_postgres::Config>().map_err(|error| {
            url.rejected_quoting(std::error::Error::source(&error).unwrap_or(&error))
        })?;
        tls::choose(url, &parameters)?;
        let password = config.get_password().map(String::from_utf8_lossy);
        Ok(Vec::from_iter(password.map(String::from)))
    });
});
