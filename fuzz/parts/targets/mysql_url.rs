//! A MySQL URL and its TLS parameters. With no TLS feature, no file that it names is read.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/mysql/tls.rs"]
mod tls;
#[path = "../src/urls.rs"]
mod urls;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    urls::check(input, &["mysql"], "password", |url| {
        let (text, parameters) = url.split_off(tls::parameter);
        let options = mysql::Opts::from_url(&text).map_err(|why| url.rejected_quoting(why))?;
        tls::choose(url, &parameters, options.get_ssl_opts())?;
        Ok(Vec::from_iter(options.get_pass().map(str::to_owned)))
    });
});
