-- Live state for the SIP role. The lists are JSON arrays of MCData IDs.
CREATE TABLE group_states (
    id           TEXT PRIMARY KEY,
    affiliations TEXT,
    in_progress  TEXT
);

CREATE TABLE aliases (
    alias TEXT PRIMARY KEY,
    users TEXT NOT NULL
);

-- The FD NOTIFICATIONs received. `message` is one in hexadecimal while it waits for TDC1, and null once it has gone on.
CREATE TABLE reports (
    distribution_id TEXT NOT NULL REFERENCES distributions ON DELETE CASCADE,
    recipient       TEXT NOT NULL,
    disposition     TEXT NOT NULL,
    received_at     BIGINT NOT NULL,
    message         TEXT,
    PRIMARY KEY (distribution_id, recipient, disposition)
) WITHOUT ROWID;
