//! What a child process does to itself.

use std::io::Error;

/// `nobody`, on most systems.
const UNPRIVILEGED: u32 = 65534;

/// Stops being root, whom permissions do not bind.
pub fn drop_privileges() {
    // SAFETY: these calls take only numbers, and an empty list.
    let has_failed = unsafe {
        libc::geteuid() == 0
            && (libc::setgroups(0, std::ptr::null()) != 0
                || libc::setgid(UNPRIVILEGED) != 0
                || libc::setuid(UNPRIVILEGED) != 0)
    };
    assert!(
        !has_failed,
        "cannot stop being root: {}",
        Error::last_os_error()
    );
}

/// Has the kernel refuse any write past `bytes` into a file, much as a full disk would.
pub fn limit_file_size(bytes: u64) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a pointer to one `rlimit`.
    let outcome = unsafe {
        libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit);
        limit.rlim_cur = limit.rlim_max.min(bytes as libc::rlim_t);
        libc::setrlimit(libc::RLIMIT_FSIZE, &raw const limit)
    };
    assert_eq!(outcome, 0, "{}", Error::last_os_error());
}

/// Makes such a write a mere error, for libraries that do not look before they write.
pub fn ignore_file_size_signal() {
    // SAFETY: ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Has the kernel end this process unless it calls again in time. Nothing can block that.
pub fn feed_watchdog() {
    const PATIENCE_IN_SECONDS: u32 = 120;
    // SAFETY: `alarm` takes a number and cannot fail.
    unsafe { libc::alarm(PATIENCE_IN_SECONDS) };
}

/// Makes a panic on any thread end the process, even if something would have caught it.
pub fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        // The standard error may be a file, and so under the size limit.
        crate::support::say(format!("panicked: {:?}", panic.to_string()));
        std::process::exit(101);
    }));
}
