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

    fn begin(&mut self) -> SqlResult<()> {
        self.command(Self::DIALECT.begin)
    }

    /// Runs a statement that has no parameters, as it is.
    fn command(&mut self, sql: &str) -> SqlResult<()>;

    /// Returns the number of rows changed.
    fn execute(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<u64>;

    fn query(&mut self, sql: &str, parameters: &[Parameter]) -> SqlResult<Vec<Row>>;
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
    /// `{now}`: the database's clock, in milliseconds since 1970.
    pub(crate) now: &'static str,
}

impl Dialect {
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
