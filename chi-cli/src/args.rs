//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Look into and look after the caches of programs that use chi
#[derive(Parser)]
#[command(name = "chi", version, after_help = EXIT_CODES)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) place: Place,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  not found, or dirty entries were kept, or a total was not met
  2  bad arguments or configuration
  3  damage was found
  4  a store or file could not be read or changed";

#[derive(clap::Args)]
pub(crate) struct Place {
    /// The cache root [default: $CHI_CACHE_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    pub(crate) root: Option<PathBuf>,
    /// Use the default root of this package or program
    #[arg(long, global = true, value_name = "NAME", conflicts_with = "root")]
    pub(crate) package: Option<String>,
    /// Use the stores of this TOML configuration
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// Use only the stores of this label or driver
    #[arg(long, global = true, value_name = "LABEL")]
    pub(crate) store: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List namespaces, with their entry counts and sizes
    #[command(visible_alias = "ls")]
    List {
        /// The namespaces [default: all]
        namespaces: Vec<String>,
    },
    /// List a namespace's keys, with age, expiry and uses left
    Keys {
        /// The namespace
        namespace: String,
    },
    /// Show a value as JSON, and what it was made from
    Show {
        /// The namespace
        namespace: String,
        /// The key, as `keys` prints it
        #[arg(allow_negative_numbers = true)]
        key: String,
    },
    /// Remove entries
    #[command(visible_alias = "rm")]
    Remove {
        /// The namespace
        namespace: String,
        /// The keys, as `keys` prints them
        #[arg(required = true, allow_negative_numbers = true)]
        keys: Vec<String>,
        /// Remove even a dirty entry, whose value has not reached its source
        #[arg(long)]
        force: bool,
    },
    /// Make a miss of every entry that has a tag
    InvalidateTag {
        /// The tag, as `show` prints it
        #[arg(allow_negative_numbers = true)]
        tag: String,
        /// The namespaces [default: all]
        namespaces: Vec<String>,
    },
    /// Remove the expired entries, or the old versions of keys
    #[group(required = true, multiple = true)]
    Purge {
        /// The namespaces
        #[arg(conflicts_with = "all")]
        namespaces: Vec<String>,
        /// Every namespace
        #[arg(long)]
        all: bool,
        /// Remove all but the newest version of each key instead, by default in every namespace
        #[arg(long)]
        old_versions: bool,
    },
    /// Remove every entry
    Clear(Targets),
    /// Discard entries until each namespace is within a size, or all together are
    Reduce {
        #[command(flatten)]
        size: Size,
        #[command(flatten)]
        targets: Targets,
    },
    /// Check every entry's checksum
    Verify {
        /// The namespaces [default: all]
        namespaces: Vec<String>,
    },
    /// Sum the `chi stats:` lines of logs
    Stats {
        /// The logs; `-` is standard input
        #[arg(default_value = "-")]
        logs: Vec<PathBuf>,
    },
}

/// What `reduce` goes down to.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Size {
    /// The size of each namespace, such as 64MB
    #[arg(long, value_name = "SIZE", value_parser = chi_grammar::size::parse)]
    pub(crate) to: Option<u64>,
    /// The size of all together; the least recently used entries go first
    #[arg(long, value_name = "SIZE", value_parser = chi_grammar::size::parse)]
    pub(crate) total: Option<u64>,
}

/// What a destructive command works on. It never defaults to everything.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Targets {
    /// The namespaces
    pub(crate) namespaces: Vec<String>,
    /// Every namespace
    #[arg(long)]
    all: bool,
}
