-- Times are milliseconds since 1970 and flags are 0 or 1, so that one set of SQL serves both databases.

CREATE TABLE files (
    id           TEXT PRIMARY KEY,
    state        TEXT NOT NULL,
    uploader     TEXT NOT NULL,
    name         TEXT,
    content_type TEXT NOT NULL,
    size         BIGINT NOT NULL,
    sha256       TEXT,
    group_id     TEXT,
    restricted   BIGINT NOT NULL,
    emergency    BIGINT NOT NULL,
    distributed  BIGINT NOT NULL DEFAULT 0,
    charged      BIGINT NOT NULL,
    created_at   BIGINT NOT NULL,
    own_expiry   BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL,
    gone_at      BIGINT,
    checked_at   BIGINT,
    damage       TEXT,
    -- Set on copies of partners' files only.
    origin       TEXT,
    origin_path  TEXT,
    etag         TEXT,
    used_at      BIGINT
);
CREATE INDEX files_due ON files (expires_at) WHERE gone_at IS NULL;
CREATE INDEX files_gone ON files (gone_at) WHERE gone_at IS NOT NULL;
-- The last two columns let a search pass over files without reading their rows.
CREATE INDEX files_by_time ON files (state, created_at, id, emergency, name);
CREATE INDEX files_by_uploader ON files (uploader, state, created_at, id);
CREATE INDEX files_by_group ON files (group_id, state, created_at, id) WHERE group_id IS NOT NULL;
CREATE INDEX files_to_check ON files (checked_at) WHERE checked_at IS NOT NULL;
CREATE INDEX files_damaged ON files (damage) WHERE damage IS NOT NULL;
CREATE INDEX copies_by_path ON files (origin_path) WHERE origin_path IS NOT NULL;
CREATE INDEX copies_by_use ON files (used_at) WHERE used_at IS NOT NULL;

-- The sum of files.charged for each uploader.
CREATE TABLE usage (
    uploader TEXT PRIMARY KEY,
    bytes    BIGINT NOT NULL
);

-- Multipart uploads open at the object store, which bills their parts until they are aborted.
CREATE TABLE multiparts (
    file_id   TEXT NOT NULL,
    upload_id TEXT NOT NULL,
    PRIMARY KEY (file_id, upload_id)
);

CREATE TABLE resumables (
    file_id  TEXT PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    received BIGINT NOT NULL,
    ttl      BIGINT,
    metadata TEXT,
    -- The one request that may append.
    holder   TEXT
);

-- The stored pieces of a resumable upload. A row exists before its object; position and size are set once it counts.
CREATE TABLE segments (
    id       TEXT PRIMARY KEY,
    file_id  TEXT NOT NULL,
    position BIGINT,
    size     BIGINT
);
CREATE INDEX segments_by_file ON segments (file_id, position);

-- The partners that were sent a file, and when their copies expire.
CREATE TABLE partner_copies (
    file_id    TEXT NOT NULL REFERENCES files ON DELETE CASCADE,
    partner    TEXT NOT NULL,
    sent_at    BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (file_id, partner)
);

-- A subject is a file's id, or the URL of a partner's file.
CREATE TABLE distributions (
    id                      TEXT PRIMARY KEY,
    subject                 TEXT NOT NULL,
    sender                  TEXT NOT NULL,
    group_id                TEXT,
    application_id          BIGINT,
    extended_application_id TEXT,
    state                   TEXT NOT NULL,
    created_at              BIGINT NOT NULL,
    available_until         BIGINT NOT NULL,
    ended_at                BIGINT,
    fingerprint             TEXT NOT NULL,
    signalling              TEXT
);
CREATE INDEX distributions_by_subject ON distributions (subject);
CREATE INDEX distributions_due ON distributions (available_until) WHERE ended_at IS NULL;
CREATE INDEX distributions_ended ON distributions (ended_at) WHERE ended_at IS NOT NULL;

CREATE TABLE recipients (
    distribution_id TEXT NOT NULL REFERENCES distributions ON DELETE CASCADE,
    recipient       TEXT NOT NULL,
    position        BIGINT NOT NULL,
    state           TEXT NOT NULL,
    PRIMARY KEY (distribution_id, recipient)
);

CREATE TABLE history (
    subject      TEXT NOT NULL,
    actor        TEXT NOT NULL,
    action       TEXT NOT NULL,
    -- Empty, not null, when there is nobody: it is part of the key.
    on_behalf_of TEXT NOT NULL,
    emergency    BIGINT NOT NULL,
    first_at     BIGINT NOT NULL,
    last_at      BIGINT NOT NULL,
    requests     BIGINT NOT NULL,
    completed    BIGINT NOT NULL,
    PRIMARY KEY (subject, actor, action, on_behalf_of, emergency)
);
CREATE INDEX history_by_age ON history (first_at);

-- The work queue. Claiming a task moves due_at to the end of the claimant's lease.
CREATE TABLE tasks (
    id         TEXT PRIMARY KEY,
    lane       TEXT NOT NULL,
    file_id    TEXT,
    work       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    due_at     BIGINT NOT NULL,
    give_up_at BIGINT NOT NULL,
    attempts   BIGINT NOT NULL DEFAULT 0,
    last_error TEXT
);
CREATE INDEX tasks_due ON tasks (lane, due_at);
CREATE INDEX tasks_by_file ON tasks (file_id) WHERE file_id IS NOT NULL;
CREATE INDEX tasks_given_up ON tasks (give_up_at);
