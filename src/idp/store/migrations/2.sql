-- A revoked credential stays, so that importing it again cannot bring it back.
CREATE TABLE credential (
  id TEXT PRIMARY KEY,
  patient TEXT NOT NULL,
  -- The id of the event that it is awake by, or empty.
  woken_by TEXT NOT NULL,
  -- When that waking ends by itself, or 0.
  lapses BIGINT NOT NULL,
  content TEXT NOT NULL
);
CREATE INDEX credential_by_patient ON credential (patient);
CREATE INDEX credential_by_event ON credential (woken_by);
CREATE INDEX credential_by_lapse ON credential (lapses);

-- Every event that has arrived, by the hash of all that it says. `seq` is of its audit record.
CREATE TABLE event (
  digest TEXT PRIMARY KEY,
  -- 0 for one from a source that the hospital does not trust, of which no subscriber is told.
  seq BIGINT NOT NULL
);
CREATE INDEX event_by_seq ON event (seq);
