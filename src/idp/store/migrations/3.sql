-- All that wallets keep. `kind` says which type of wallet/rows.rs `content` is.
CREATE TABLE wallet (
  kind TEXT NOT NULL,
  id TEXT NOT NULL,
  -- The handle of whom it belongs to, or empty.
  person TEXT NOT NULL,
  -- When it is forgotten, and when something is to be sent for it; or 0.
  expires BIGINT NOT NULL,
  due BIGINT NOT NULL,
  content TEXT NOT NULL,
  PRIMARY KEY (kind, id)
);
CREATE INDEX wallet_by_person ON wallet (person, kind);
CREATE INDEX wallet_by_expiry ON wallet (expires);
CREATE INDEX wallet_by_due ON wallet (kind, due);
