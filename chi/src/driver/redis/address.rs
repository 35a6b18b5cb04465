//! What a Redis URL says: the servers, the login and the certificates.

use redis::{ConnectionInfo, IntoConnectionInfo};

use crate::base::Result;
use crate::driver::server::Url;

pub(super) const SCHEMES: &[&str] = &["redis", "rediss", "valkey", "valkeys", "redis+unix", "unix"];

const CLIENT_PARAMETERS: [&str; 4] = ["db", "user", "pass", "protocol"];
const TLS_PARAMETERS: [&str; 3] = ["ca_file", "cert_file", "key_file"];

pub(super) struct Address {
    pub(super) first: ConnectionInfo,
    /// Further nodes of a cluster, for when the first is down.
    pub(super) others: Vec<(String, u16)>,
}

impl Address {
    pub(super) fn parse(url: &Url) -> Result<Self> {
        let parsed = redis::parse_redis_url(&url.text)
            .ok_or_else(|| url.rejected("its host or port is malformed"))?;
        let is_tls = matches!(parsed.scheme(), "rediss" | "valkeys");
        let mut others = Vec::new();
        let mut files = [None, None, None];
        for (name, value) in parsed.query_pairs() {
            if let Some(at) = TLS_PARAMETERS.iter().position(|known| *known == name) {
                if !is_tls {
                    return Err(url.rejected(format!("`{name}` needs the scheme rediss://")));
                }
                files[at] = Some(value.into_owned());
            } else if name == "addr" {
                let node = host_and_port(&value);
                others.push(node.ok_or_else(|| url.rejected("`addr` must be host:port"))?);
            } else if !(parsed.scheme().ends_with("unix") && CLIENT_PARAMETERS.contains(&&*name)) {
                return Err(url.rejected(format!("unknown parameter {name:?}")));
            }
        }
        let first = if is_tls {
            secure(url, files)?
        } else {
            (parsed.into_connection_info()).map_err(|why| url.rejected(why))?
        };
        Ok(Self { first, others })
    }
}

pub(super) fn host_and_port(text: &str) -> Option<(String, u16)> {
    let (host, port) = text.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?))
}

#[cfg(feature = "redis-tls")]
fn secure(url: &Url, files: [Option<String>; 3]) -> Result<ConnectionInfo> {
    use redis::{Client, ClientTlsConfig, TlsCertificates};

    let read = |path: String| {
        std::fs::read(&path).map_err(|why| url.rejected(format!("cannot read {path:?}: {why}")))
    };
    let [authority, certificate, key] = files.map(|path| path.map(read).transpose());
    let client_tls = match (certificate?, key?) {
        (Some(client_cert), Some(client_key)) => Some(ClientTlsConfig {
            client_cert,
            client_key,
        }),
        (None, None) => None,
        _ => return Err(url.rejected("`cert_file` and `key_file` go together")),
    };
    let certificates = TlsCertificates {
        client_tls,
        root_cert: authority?,
    };
    // rustls panics if it must choose among providers. One that the program installed stays.
    #[allow(
        deprecated,
        reason = "ring builds quickly, and a program can install another"
    )]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    let client = Client::build_with_tls(&*url.text, certificates);
    let client = client.map_err(|why| url.rejected(why))?;
    Ok(client.get_connection_info().clone())
}

#[cfg(not(feature = "redis-tls"))]
fn secure(url: &Url, _files: [Option<String>; 3]) -> Result<ConnectionInfo> {
    Err(url.rejected("TLS needs the cargo feature `redis-tls` of chi"))
}
