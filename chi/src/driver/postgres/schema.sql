BEGIN;
-- IF NOT EXISTS alone fails when two sessions create a table at once. The number spells "chi1".
SELECT pg_advisory_xact_lock(1667787057);
CREATE TABLE IF NOT EXISTS chi1_entries (
    id BYTEA NOT NULL PRIMARY KEY,
    space BYTEA NOT NULL,
    size BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    discard_at BIGINT NOT NULL,
    discard_rank BIGINT NOT NULL,
    used_at BIGINT NOT NULL,
    cache_key BYTEA NOT NULL,
    cache_value BYTEA NOT NULL
);
CREATE INDEX IF NOT EXISTS chi1_by_expiry ON chi1_entries (space, expires_at);
CREATE INDEX IF NOT EXISTS chi1_by_discard ON chi1_entries (space, discard_at);
CREATE INDEX IF NOT EXISTS chi1_by_use ON chi1_entries (space, discard_rank, used_at);
CREATE TABLE IF NOT EXISTS chi1_stripes (
    space BYTEA NOT NULL,
    stripe BIGINT NOT NULL,
    namespace BYTEA NOT NULL,
    bytes BIGINT NOT NULL,
    entries BIGINT NOT NULL,
    PRIMARY KEY (space, stripe)
);
CREATE TABLE IF NOT EXISTS chi1_leases (
    id BYTEA NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL,
    lapses_at BIGINT NOT NULL
);
COMMIT;
