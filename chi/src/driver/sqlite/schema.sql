BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS chi1_entries (
    id BLOB NOT NULL PRIMARY KEY,
    space BLOB NOT NULL,
    size INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    discard_at INTEGER NOT NULL,
    discard_rank INTEGER NOT NULL,
    used_at INTEGER NOT NULL,
    cache_key BLOB NOT NULL,
    cache_value BLOB NOT NULL
) STRICT;
CREATE INDEX IF NOT EXISTS chi1_by_expiry ON chi1_entries (space, expires_at);
CREATE INDEX IF NOT EXISTS chi1_by_discard ON chi1_entries (space, discard_at);
CREATE INDEX IF NOT EXISTS chi1_by_use ON chi1_entries (space, discard_rank, used_at);
CREATE TABLE IF NOT EXISTS chi1_stripes (
    space BLOB NOT NULL,
    stripe INTEGER NOT NULL,
    namespace BLOB NOT NULL,
    bytes INTEGER NOT NULL,
    entries INTEGER NOT NULL,
    PRIMARY KEY (space, stripe)
) STRICT, WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS chi1_leases (
    id BLOB NOT NULL PRIMARY KEY,
    token INTEGER NOT NULL,
    lapses_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
COMMIT;
