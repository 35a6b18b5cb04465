//! From a crate's source to the graph of what each item can reach. It touches no disk and no compiler.
//!
//! | Step | Files |
//! |---|---|
//! | Find the crates, and the versions of all else | `packages`, `dependencies`, `lock`, `toml` |
//! | List their items, modules and imports | `lexer`, `outline`, `skim`, `items`, `modules`, `attributes`, `conditions` |
//! | Work out what each name stands for | `scopes`, `resolve`, `imports`, `in_scope`, `macros` |
//! | Guess at what macros write | `calls`, `texts`, `written` |
//! | Tie impls and methods to their types | `impls`, `methods`, `objects` |
//! | Hash each item, and link it to what it names | `hashing`, `scan`, `scan_attributes`, `paths`, `expansions`, `includes`, `layout`, `pools` |
//!
//! Nothing here knows types or tells namespaces apart. A name stands for all that it may stand for.

mod attributes;
mod calls;
mod conditions;
mod dependencies;
mod expansions;
mod graph;
mod hash;
mod hashing;
mod impls;
mod imports;
mod in_scope;
mod includes;
mod items;
mod layout;
mod lexer;
mod lock;
mod macros;
mod methods;
mod modules;
mod objects;
mod outline;
mod packages;
mod paths;
mod pools;
mod resolve;
mod scan;
mod scan_attributes;
mod scopes;
mod skim;
#[cfg(test)]
mod tests;
mod texts;
mod tokens;
mod toml;
mod written;

use std::path::{Path, PathBuf};

use graph::{Graph, NodeId};

/// All that the analysis may ask of the machine.
pub(crate) trait Host {
    fn read(&self, file: &Path) -> Option<Vec<u8>>;
    /// What the folder holds. Empty for anything else.
    fn list(&self, folder: &Path) -> Vec<PathBuf>;
    fn variable(&self, name: &str) -> Option<String>;
}

/// What the compiler was asked to do.
#[derive(Default)]
pub(crate) struct Build {
    pub(crate) crate_name: String,
    /// The crate's root file, as the compiler was given it.
    pub(crate) root: PathBuf,
    /// Where the compiler runs.
    pub(crate) folder: PathBuf,
    /// The folder of the package's manifest.
    pub(crate) package: Option<PathBuf>,
    /// The folder of the lock file that this build keeps to.
    pub(crate) workspace: Option<PathBuf>,
    /// The conditions that hold, spelt `test` or `feature="fast"`.
    pub(crate) conditions: Vec<String>,
    /// Whether it is for the platform that the macro runs on.
    pub(crate) is_native: bool,
    /// Changes with whatever decides the conditions on the target.
    pub(crate) platform: String,
    /// Each crate that it is given, with the name of its compiled file.
    pub(crate) externs: Vec<(String, String)>,
    /// The prefixes that `file!()` shows as others.
    pub(crate) remaps: Vec<(PathBuf, PathBuf)>,
    /// Differs in each build. It stands for source that cannot be found.
    pub(crate) nonce: u64,
}

pub(crate) struct Analysis {
    pub(crate) graph: Vec<u8>,
    /// The files that were read and that the compiler does not read.
    pub(crate) manifests: Vec<PathBuf>,
}

/// The error is a message for the user.
type Result<T> = std::result::Result<T, String>;

/// How deep modules, items and included files may lie in each other, so that the stack holds.
const MAX_DEPTH: usize = 48;

/// The crate that is being compiled and its dependencies by path.
struct Program<'a> {
    host: &'a dyn Host,
    build: &'a Build,
    graph: Graph,
    /// Stands for `std`, and for chi, whose releases keep each other's entries.
    std: NodeId,
    chi: NodeId,
    platform: NodeId,
    packages: packages::Packages,
    crates: Vec<packages::Crate>,
    scopes: Vec<scopes::Scope>,
    names: scopes::Names,
    imports: Vec<imports::Import>,
    items: Vec<items::Item>,
    item_of: hash::Map<NodeId, items::ItemId>,
    macros: macros::Macros,
    methods: methods::Methods,
    /// By a trait's name, the node that leads to its impls.
    objects: hash::Map<hash::Word, NodeId>,
    pools: pools::Pools,
    /// Each file's index in the graph, by its path and whether it is the compiled crate's.
    files: hash::Map<(hash::Word, bool), usize>,
    /// The hashes of included files and folders, by path.
    included: hash::Map<PathBuf, u64>,
}

pub(crate) fn analyze(build: &Build, host: &dyn Host) -> Result<Analysis> {
    let mut graph = Graph::default();
    let mut program = Program {
        host,
        build,
        std: graph.add("std".into()),
        chi: graph.add("chi".into()),
        platform: graph.add_counted("the platform".into(), hash::word(&build.platform)),
        graph,
        packages: Default::default(),
        crates: Vec::new(),
        scopes: Vec::new(),
        names: Default::default(),
        imports: Vec::new(),
        items: Vec::new(),
        item_of: Default::default(),
        macros: Default::default(),
        methods: Default::default(),
        objects: Default::default(),
        pools: Default::default(),
        files: Default::default(),
        included: Default::default(),
    };
    program.load_crates()?;
    program.find_pools();

    program.resolve_imports();
    while program.read_macro_calls()? {
        program.resolve_imports();
    }

    program.find_type_names();
    program.tie_impls();

    program.hash_items();
    program.hash_modules();
    Ok(Analysis {
        graph: program.graph.encode(),
        manifests: program.packages.manifests,
    })
}
