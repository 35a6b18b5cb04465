//! One of the `servers`, as it is written.

const DEFAULT_PORT: u16 = 11211;

/// The address in its one spelling, if `text` is a host with an optional port.
pub(super) fn with_port(text: &str) -> Option<String> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, DEFAULT_PORT),
    };
    let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    let is_valid = match host.strip_prefix('[') {
        Some(rest) => rest
            .strip_suffix(']')?
            .parse::<std::net::Ipv6Addr>()
            .is_ok(),
        None => !host.is_empty() && host.bytes().all(is_name),
    };
    is_valid.then(|| format!("{}:{port}", host.to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_a_host_with_an_optional_port() {
        assert_eq!(with_port("Cache-1").unwrap(), "cache-1:11211");
        assert_eq!(with_port("[::1]").unwrap(), "[::1]:11211");
        assert_eq!(with_port("[::1]:7").unwrap(), "[::1]:7");
        for bad in ["", ":1", "a:b", "a:70000", "::1", "ann:pw@a:1", "a b"] {
            assert_eq!(with_port(bad), None, "{bad}");
        }
    }
}
