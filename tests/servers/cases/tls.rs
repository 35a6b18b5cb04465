//! TLS to the SQL servers.

use crate::support::{Store, builder};

/// The error of a write through this URL, or "ok".
fn outcome(store: &Store, host: &str, parameters: &str) -> String {
    let parameters = parameters.replace('@', &format!("{}/", store.servers[0].folder().display()));
    let url = format!("{}?{parameters}", store.address.replace("127.0.0.1", host));
    let written = builder(store.driver, &url)
        .build()
        .and_then(|it| it.set("key", 1));
    written.map_or_else(|error| error.to_string(), |()| "ok".to_owned())
}

/// The certificate names 127.0.0.1, and not localhost. `@` stands for the server's folder.
#[track_caller]
fn expect(store: &Store, cases: &[(&str, &str, &str)]) {
    for (host, parameters, expected) in cases {
        let outcome = outcome(store, host, parameters);
        assert!(outcome.contains(expected), "{host}?{parameters}: {outcome}");
    }
}

const NAMED: &str = "127.0.0.1";
const UNNAMED: &str = "localhost";

#[test]
fn postgres_checks_the_certificate_as_sslmode_asks() {
    let mut store = Store::postgres();
    expect(
        &store,
        &[
            (NAMED, "sslmode=prefer", "ok"),
            (NAMED, "sslmode=require", "does not support TLS"),
        ],
    );

    let server = &mut store.servers[0];
    server.make_certificates();
    let rules = "hostssl template1 all 127.0.0.1/32 scram-sha-256 clientcert=verify-ca\n\
                 hostssl all all 127.0.0.1/32 scram-sha-256";
    std::fs::write(server.folder().join("data/pg_hba.conf"), rules).unwrap();
    server.restart_with(
        "-c ssl=on -c ssl_cert_file={folder}/peer.pem -c ssl_key_file={folder}/peer.key \
         -c ssl_ca_file={folder}/ca.pem",
    );
    expect(
        &store,
        &[
            (NAMED, "sslmode=disable", "no encryption"),
            (UNNAMED, "", "ok"),
            (UNNAMED, "sslmode=require&channel_binding=require", "ok"),
            (
                NAMED,
                "sslmode=require&sslrootcert=@stranger.pem",
                "certificate",
            ),
            (UNNAMED, "sslmode=verify-ca&sslrootcert=@ca.pem", "ok"),
            (
                NAMED,
                "sslmode=verify-ca&sslrootcert=@stranger.pem",
                "certificate",
            ),
            (NAMED, "sslmode=verify-full&sslrootcert=@ca.pem", "ok"),
            (
                UNNAMED,
                "sslmode=verify-full&sslrootcert=@ca.pem",
                "not valid for name",
            ),
            (NAMED, "sslmode=verify-full", "certificate"),
            (NAMED, "sslrootcert=system", "certificate"),
            (
                NAMED,
                "sslmode=verify-full&sslrootcert=@missing.pem",
                "cannot read",
            ),
            (NAMED, "sslmode=verify-ca", "needs `sslrootcert`"),
            (NAMED, "dbname=template1", "client certificate"),
            (
                NAMED,
                "dbname=template1&sslcert=@peer.pem&sslkey=@peer.key",
                "ok",
            ),
        ],
    );
}

#[test]
fn mysql_checks_the_certificate_as_ssl_mode_asks() {
    let mut store = Store::mysql();
    expect(
        &store,
        &[
            (NAMED, "ssl-mode=PREFERRED", "ok"),
            (NAMED, "ssl-mode=REQUIRED", "secure connection"),
        ],
    );

    store.servers[0].make_certificates();
    store.servers[0].restart_with(
        "--ssl-cert={folder}/peer.pem --ssl-key={folder}/peer.key --ssl-ca={folder}/ca.pem \
         --require-secure-transport=ON",
    );
    expect(
        &store,
        &[
            (NAMED, "ssl-mode=DISABLED", "refused"),
            (UNNAMED, "ssl-mode=PREFERRED", "ok"),
            (UNNAMED, "sslMode=REQUIRED", "ok"),
            (UNNAMED, "ssl-mode=VERIFY_CA&ssl-ca=@ca.pem", "ok"),
            (
                NAMED,
                "ssl-mode=VERIFY_CA&ssl-ca=@stranger.pem",
                "certificate",
            ),
            (NAMED, "ssl-mode=VERIFY_IDENTITY&ssl-ca=@ca.pem", "ok"),
            (
                UNNAMED,
                "ssl-mode=VERIFY_IDENTITY&ssl-ca=@ca.pem",
                "not valid for name",
            ),
            (NAMED, "ssl-mode=VERIFY_IDENTITY", "certificate"),
            (
                NAMED,
                "root_cert_path=@ca.pem&ssl-cert=@peer.pem&ssl-key=@peer.key",
                "ok",
            ),
            (NAMED, "ssl-ca=@missing.pem", "cannot read"),
            (NAMED, "ssl-mode=sometimes", "must be"),
        ],
    );
}
