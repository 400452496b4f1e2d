use std::path::{Path, PathBuf};

/// A result whose error is this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Every message names the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system could not read or write a file.
    #[error("cannot {action} {}: {source}", path.display())]
    #[non_exhaustive]
    Io {
        /// "read", "write" or "create".
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the operating system said.
        source: std::io::Error,
    },
    /// Something is wrong with what a file holds.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, with its line and column where they are known.
        source: Box<Error>,
    },
    /// Data or a setting makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// A request is past one of the [`limits`](crate::limits).
    #[error("too many {what}: {asked}, and the limit is {limit}")]
    #[non_exhaustive]
    Limit {
        /// What was counted.
        what: &'static str,
        /// How many were asked for, saturating at `u64::MAX`.
        asked: u64,
        /// How many are allowed.
        limit: u64,
    },
    /// A model or policy was made for another system.
    #[error("{0}")]
    Mismatch(String),
    /// A factorisation failed, or no model was good enough.
    #[error("{0}")]
    Numerical(String),
    /// [`Progress::cancel`](crate::Progress::cancel) stopped the work.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path, source: std::io::Error) -> Self {
        let path = path.to_owned();
        Self::Io { action, path, source }
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self::File { path: path.to_owned(), source: Box::new(self) }
    }
}

/// Returns [`Error::Invalid`] unless the condition holds. A comparison with NaN does not hold.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::base::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;
