//! The cryptography behind every driver's TLS.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

/// The provider that the program installed, or else *ring*, which becomes the process's default:
/// the clients take no other, and rustls panics if it must choose among several.
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring builds quickly, and a program can install another"
    )]
    let ring = rustls::crypto::ring::default_provider();
    _ = ring.clone().install_default();
    CryptoProvider::get_default().map_or_else(|| Arc::new(ring), Arc::clone)
}
