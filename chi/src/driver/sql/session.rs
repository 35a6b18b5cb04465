//! What the SQL core asks of a database.

use std::borrow::Cow;

use crate::driver::Settings;
use crate::driver::server::Failure;

/// One connection. Statements are written once, with `?` for each parameter and the gaps that a
/// [`Dialect`] fills.
pub(crate) trait Session: Send + 'static {
    const DIALECT: Dialect;

    /// The most bytes that the parameters of one statement may hold.
    fn max_len(&self) -> usize;

    /// Fails with [`Failure::Closed`] if a new session would reach another database.
    fn check_place(&self) -> Result<(), Failure> {
        Ok(())
    }

    /// Runs a statement that has no parameters, as it is.
    fn command(&mut self, sql: &str) -> SqlResult<()>;

    /// Runs the statements in order, in one round trip, and gives the rows of each. Within a transaction, nothing
    /// after an error takes effect.
    fn send(&mut self, pipeline: &Pipeline) -> SqlResult<Vec<Vec<Row>>>;
}

/// Statements that are sent together.
pub(crate) struct Pipeline<'a> {
    /// [`Dialect::begin`] comes before them.
    pub(crate) begins: bool,
    pub(crate) statements: &'a [Statement<'a>],
    /// `COMMIT` comes after them.
    pub(crate) commits: bool,
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
impl Pipeline<'_> {
    /// Whether it begins and whether it commits, if it is to be a transaction of its own unless it is part of one.
    pub(crate) fn bounds(&self, wants_transaction: bool) -> (bool, bool) {
        let is_own = wants_transaction && !self.begins && !self.commits;
        (self.begins || is_own, self.commits || is_own)
    }
}

pub(crate) struct Statement<'a> {
    pub(crate) sql: String,
    pub(crate) parameters: Vec<Parameter<'a>>,
}

impl<'a> Statement<'a> {
    pub(crate) fn new(sql: impl Into<String>, parameters: impl Into<Vec<Parameter<'a>>>) -> Self {
        Self {
            sql: sql.into(),
            parameters: parameters.into(),
        }
    }

    /// Whether it is worth keeping prepared. Those on lists come in too many lengths.
    #[cfg(any(feature = "sqlite", feature = "mysql"))]
    pub(crate) fn is_short(&self) -> bool {
        self.parameters.len() <= 16
    }
}

/// Where the databases differ.
pub(crate) struct Dialect {
    /// Creates whatever is missing of the tables, even while others do the same.
    pub(crate) schema: &'static str,
    /// Starts a transaction whose statements each see all that was committed before them.
    pub(crate) begin: &'static str,
    /// Stands on both sides of a name.
    pub(crate) quote: char,
    /// `{for_update}`: locks the selected rows.
    pub(crate) for_update: &'static str,
    /// `{ignore}` and `{on_conflict}`: between them, make an insert skip rows that exist.
    pub(crate) ignore: &'static str,
    pub(crate) on_conflict: &'static str,
    /// Takes so many leases until `{end}`, but none that stands. The parameters are each one's id and token.
    pub(crate) take_leases: fn(usize) -> String,
    /// A statement may lock its rows in any order, and not only in that of their ids.
    pub(crate) locks_in_any_order: bool,
    /// `{now}`: the database's clock, in milliseconds since 1970.
    pub(crate) now: &'static str,
}

impl Dialect {
    /// A [`take_leases`](Self::take_leases) that neither writes nor locks a lease that stands.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn upsert_leases(count: usize) -> String {
        format!(
            "INSERT INTO chi1_leases AS held (id, token, lapses_at) \
             SELECT column1, column2, {{end}} FROM (VALUES {}) AS asked \
             WHERE NOT EXISTS (SELECT 1 FROM chi1_leases WHERE id = column1 AND lapses_at > {{now}}) \
             ORDER BY column1 \
             ON CONFLICT (id) DO UPDATE SET token = excluded.token, lapses_at = excluded.lapses_at \
             WHERE held.lapses_at <= {{now}}",
            super::tables::marks("(?, ?)", count)
        )
    }

    /// Statements name the tables and indexes of the default prefix. This names those of another.
    pub(super) fn rename<'a>(&self, sql: &'a str, prefix: &str) -> Cow<'a, str> {
        if prefix == Settings::DEFAULT_PREFIX {
            return sql.into();
        }
        let (quote, mut pieces) = (self.quote, sql.split("chi1_"));
        let start = pieces.next().unwrap_or_default().to_owned();
        let renamed = pieces.map(|piece| {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_');
            let name = &piece[..piece.len() - rest.len()];
            format!("{quote}{prefix}_{name}{quote}{rest}")
        });
        renamed.fold(start, |sql, piece| sql + &piece).into()
    }

    pub(crate) fn fill(&self, sql: &str) -> String {
        sql.replace("{for_update}", self.for_update)
            .replace("{ignore}", self.ignore)
            .replace("{on_conflict}", self.on_conflict)
            .replace("{now}", self.now)
    }
}

pub(crate) type SqlResult<T> = Result<T, SqlError>;

/// Why a statement failed.
pub(crate) enum SqlError {
    /// The tables have yet to be created.
    NoTable(String),
    /// The namespace's stripes have yet to be created.
    NoStripes,
    /// Nothing was changed, and another try may succeed: a deadlock, say.
    Transient(String),
    Failed(Failure),
}

impl From<Failure> for SqlError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<SqlError> for Failure {
    fn from(error: SqlError) -> Self {
        match error {
            SqlError::NoTable(cause) | SqlError::Transient(cause) => Self::Refused(cause),
            SqlError::NoStripes => {
                Self::Refused("the table of stripes keeps losing rows".to_owned())
            }
            SqlError::Failed(failure) => failure,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Parameter<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

pub(crate) enum Cell {
    Int(i64),
    Bytes(Vec<u8>),
    Other,
}

/// A row, read from left to right.
pub(crate) struct Row(std::vec::IntoIter<Cell>);

impl Row {
    pub(crate) fn new(cells: Vec<Cell>) -> Self {
        Self(cells.into_iter())
    }

    pub(crate) fn int(&mut self) -> SqlResult<i64> {
        match self.0.next() {
            Some(Cell::Int(number)) => Ok(number),
            _ => Err(wrong_type()),
        }
    }

    pub(crate) fn bytes(&mut self) -> SqlResult<Vec<u8>> {
        match self.0.next() {
            Some(Cell::Bytes(bytes)) => Ok(bytes),
            _ => Err(wrong_type()),
        }
    }
}

fn wrong_type() -> SqlError {
    Failure::Damaged("a column is not of the type that chi gave it".to_owned()).into()
}
