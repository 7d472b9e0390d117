-- A person is a random handle everywhere but here. `seal` ties the two together under the ID's key.
CREATE TABLE person (
  handle TEXT PRIMARY KEY,
  local_id TEXT NOT NULL UNIQUE,
  key_version BIGINT NOT NULL,
  seal TEXT NOT NULL
);

-- `record` is JSON, and is what is hashed. The columns before it repeat parts of it, to search by.
CREATE TABLE audit (
  seq BIGINT PRIMARY KEY,
  at BIGINT NOT NULL,
  patient TEXT NOT NULL,
  requester TEXT NOT NULL,
  record TEXT NOT NULL,
  hash TEXT NOT NULL
);
CREATE INDEX audit_by_patient ON audit (patient, seq);
CREATE INDEX audit_by_requester ON audit (requester, seq);
CREATE INDEX audit_by_time ON audit (at);

-- A row stays until nothing more is due: a validation, a review, or being forgotten.
CREATE TABLE usage_session (
  id TEXT PRIMARY KEY,
  patient TEXT NOT NULL,
  requester TEXT NOT NULL,
  due BIGINT NOT NULL,
  content TEXT NOT NULL
);
CREATE INDEX usage_session_by_people ON usage_session (patient, requester);
CREATE INDEX usage_session_by_due ON usage_session (due);

-- What no officer has cleared yet. `seq` is of the audit record that raised it.
CREATE TABLE finding (
  seq BIGINT PRIMARY KEY,
  requester TEXT NOT NULL,
  usage_session TEXT NOT NULL,
  -- The purpose that it suspends. It is empty for what is only put up for review.
  suspends TEXT NOT NULL
);
CREATE INDEX finding_by_requester ON finding (requester);
