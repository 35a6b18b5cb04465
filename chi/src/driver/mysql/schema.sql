CREATE TABLE IF NOT EXISTS chi1_entries (
    id VARBINARY(32) NOT NULL PRIMARY KEY,
    space VARBINARY(16) NOT NULL,
    size BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    discard_at BIGINT NOT NULL,
    discard_rank BIGINT NOT NULL,
    used_at BIGINT NOT NULL,
    cache_key LONGBLOB NOT NULL,
    cache_value LONGBLOB NOT NULL,
    INDEX chi1_by_expiry (space, expires_at),
    INDEX chi1_by_discard (space, discard_at),
    INDEX chi1_by_use (space, discard_rank, used_at)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS chi1_stripes (
    space VARBINARY(16) NOT NULL,
    stripe BIGINT NOT NULL,
    namespace LONGBLOB NOT NULL,
    bytes BIGINT NOT NULL,
    entries BIGINT NOT NULL,
    PRIMARY KEY (space, stripe)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS chi1_leases (
    id VARBINARY(32) NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL,
    lapses_at BIGINT NOT NULL
) ENGINE = InnoDB;
