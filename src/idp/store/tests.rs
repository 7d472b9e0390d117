//! These run on SQLite or, as `tests/interop/run postgres` has it, on the server that `TEST_POSTGRES` names.

use sqlx::AssertSqlSafe;
use tempfile::TempDir;

use super::*;
use crate::id::tests::{SSN, systems};
use crate::id::{self, Keyring};
use crate::idp::keys::Draft;
use crate::protocol::keys::SigningKey;

struct Fixture {
    location: Location,
    key: Arc<SigningKey>,
    keyring: Keyring,
    _dir: TempDir,
}

impl Fixture {
    async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let location = match std::env::var("TEST_POSTGRES") {
            Err(_) => Location::Sqlite(dir.path().join("a b?c%20#.db")),
            Ok(server) => {
                let name = format!("t{}", uuid::Uuid::new_v4().simple());
                run(
                    &Location::Postgres(format!("{server}/postgres")),
                    &format!("CREATE DATABASE {name}"),
                )
                .await;
                Location::Postgres(format!("{server}/{name}"))
            }
        };
        Self {
            location,
            key: new_key(),
            keyring: Keyring::parse(&Draft::first("urn:b").unwrap().text()).unwrap(),
            _dir: dir,
        }
    }

    fn signer(&self) -> Signer {
        Signer {
            context: "urn:b".into(),
            key: self.key.clone(),
            listed: vec![self.key.public.clone()],
        }
    }

    async fn open(&self) -> Store {
        Store::open(self.location.clone(), self.signer()).await.unwrap()
    }

    fn who(&self, number: usize) -> Who {
        Who::new(
            &self.keyring,
            id::Kind::Patient,
            &systems().read(SSN, &format!("9990000{number:02}")).unwrap(),
        )
    }

    async fn record(&self, store: &Store, patient: usize, time: i64) -> Stored<i64> {
        let who = self.who(patient);
        let enter = store.write(move |mut change| {
            Box::pin(async move {
                let patient = Some(change.handle(who).await?);
                change
                    .append(&Record {
                        time,
                        patient,
                        cause: Some("é\0".into()),
                        ..Record::default()
                    })
                    .await
            })
        });
        enter.await
    }

    /// A store with records 1 to 5, and the checkpoint of the fourth and of the fifth.
    async fn filled(&self) -> (Store, [String; 2]) {
        let (store, mut checkpoints) = (self.open().await, Vec::new());
        for time in 1..=5 {
            self.record(&store, time as usize % 2, time).await.unwrap();
            checkpoints.push(store.lease().await.unwrap().read().head().await.unwrap().checkpoint);
        }
        (store, checkpoints.split_off(3).try_into().unwrap())
    }

    async fn verify(&self, store: &Store, kept: &[&String]) -> Result<i64, String> {
        let kept: Vec<_> = kept.iter().map(|jwt| self.signer().open(jwt).unwrap()).collect();
        store
            .lease()
            .await
            .unwrap()
            .read()
            .verify(&self.signer(), &self.keyring, &kept)
            .await
            .unwrap()
    }

    async fn times(&self, store: &Store, patient: usize, filter: Filter) -> Vec<i64> {
        let mut lease = store.lease().await.unwrap();
        let patient = Some(lease.read().find(&mut self.who(patient)).await.unwrap().unwrap());
        let entries = lease.read().entries(&Filter { patient, ..filter }, 0, 1000).await.unwrap();
        entries.iter().map(|entry| entry.record.time).collect()
    }
}

fn new_key() -> Arc<SigningKey> {
    Arc::new(SigningKey::from_pem(&SigningKey::generate_pem().unwrap()).unwrap())
}

async fn run(location: &Location, statements: &str) {
    sqlx::raw_sql(AssertSqlSafe(statements))
        .execute(&location.connect(1).await.unwrap())
        .await
        .unwrap();
}

#[tokio::test]
async fn replicas_that_start_and_write_together_make_one_chain_in_few_commits() {
    let fixture = Fixture::new().await;
    let (one, other) = tokio::join!(fixture.open(), fixture.open());
    let writes = (0..300).map(|number| fixture.record([&one, &other][number % 2], number % 3, 7));
    let mut numbers: Vec<i64> = futures_util::future::try_join_all(writes).await.unwrap();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(1..=300));
    assert_eq!(fixture.verify(&one, &[]).await, Ok(300));
    assert_eq!(fixture.times(&other, 1, Filter::default()).await.len(), 100);

    // The end is signed once for each commit.
    let seen = (0..100).map(|_| {
        one.write(|mut change| {
            Box::pin(async move {
                change.append(&Record::default()).await.map(|_| change.head.checkpoint.clone())
            })
        })
    });
    let commits = std::collections::BTreeSet::from_iter(
        futures_util::future::try_join_all(seen).await.unwrap(),
    );
    assert_eq!(commits.len(), 1);
}

#[tokio::test]
async fn verify_finds_each_kind_of_tampering() {
    for (tampering, message) in [
        (
            "UPDATE audit SET record = replace(record, 'access', 'token') WHERE seq = 3",
            "record 3 is changed",
        ),
        ("UPDATE audit SET patient = '' WHERE seq = 3", "record 3 is changed"),
        ("UPDATE audit SET at = 0 WHERE seq = 5", "record 5 is changed"),
        ("DELETE FROM audit WHERE seq = 1", "record 1 is removed"),
        ("DELETE FROM audit WHERE seq = 3", "record 3 is removed"),
        (
            "UPDATE audit SET seq = 9 WHERE seq = 2; UPDATE audit SET seq = 2 WHERE seq = 4; UPDATE audit SET seq = 4 WHERE seq = 9",
            "record 2 is changed, or out of order",
        ),
        ("DELETE FROM audit WHERE seq = 5", "the tail is cut"),
        (
            "DELETE FROM audit WHERE seq = 5; UPDATE head SET seq = 4, hash = (SELECT hash FROM audit WHERE seq = 4)",
            "not signed",
        ),
        (
            "INSERT INTO audit SELECT 6, at, patient, requester, record, hash FROM audit WHERE seq = 5",
            "does not end where",
        ),
        ("UPDATE person SET handle = 'x' || handle", "a person's row is changed"),
        ("DELETE FROM person", "a person of record 1 is removed"),
    ] {
        let fixture = Fixture::new().await;
        let (store, _) = fixture.filled().await;
        assert_eq!(fixture.verify(&store, &[]).await, Ok(5));
        run(&fixture.location, tampering).await;
        let found = fixture.verify(&store, &[]).await.unwrap_err();
        assert!(found.contains(message), "{tampering}: {found}");
    }
}

#[tokio::test]
async fn a_rollback_to_a_signed_end_is_found_with_a_later_checkpoint() {
    let fixture = Fixture::new().await;
    let (store, [fourth, fifth]) = fixture.filled().await;
    assert_eq!(fixture.verify(&store, &[&fifth, &fourth]).await, Ok(5));
    let rollback = format!(
        "DELETE FROM audit WHERE seq = 5; UPDATE head SET seq = 4, checkpoint = '{fourth}', hash = (SELECT hash FROM audit WHERE seq = 4)"
    );
    run(&fixture.location, &rollback).await;
    assert_eq!(fixture.verify(&store, &[&fourth]).await, Ok(4));
    assert!(
        fixture.verify(&store, &[&fourth, &fifth]).await.unwrap_err().contains("the tail is cut")
    );
    fixture.record(&store, 0, 99).await.unwrap();
    assert!(
        fixture
            .verify(&store, &[&fifth])
            .await
            .unwrap_err()
            .contains("not the one that a checkpoint signs")
    );
}

#[tokio::test]
async fn an_end_that_no_listed_key_signed_is_not_made_good_by_signing_on() {
    let mut fixture = Fixture::new().await;
    let ((store, _), former) =
        (fixture.filled().await, std::mem::replace(&mut fixture.key, new_key()));
    drop(store);
    let store = fixture.open().await;
    assert_eq!(fixture.record(&store, 0, 6).await.unwrap(), 7);
    assert!(
        fixture.verify(&store, &[]).await.unwrap_err().contains("before record 6 was not signed")
    );
    let both = Signer {
        listed: vec![former.public.clone(), fixture.key.public.clone()],
        ..fixture.signer()
    };
    assert_eq!(
        store.lease().await.unwrap().read().verify(&both, &fixture.keyring, &[]).await.unwrap(),
        Ok(7)
    );
}

#[tokio::test]
async fn a_patient_is_found_through_a_rotation_and_the_chain_stays_as_it_is() {
    let mut fixture = Fixture::new().await;
    let key = |version| {
        format!(
            "[[key]]\nversion = {version}\nprf = '{}'\ncipher = '{}'\n",
            format!("{version}").repeat(64),
            format!("{version}").repeat(128)
        )
    };
    let keyring = |primary, keys: String| {
        Keyring::parse(&format!("format = 1\ncontext = 'urn:b'\nprimary = {primary}\n{keys}"))
            .unwrap()
    };
    fixture.keyring = keyring(1, key(1));
    let (store, [_, fifth]) = fixture.filled().await;
    fixture.keyring = keyring(2, key(1) + &key(2));
    fixture.record(&store, 1, 6).await.unwrap();
    assert_eq!(
        store.lease().await.unwrap().read().count_under(Some(1), &fixture.keyring).await.unwrap(),
        2
    );
    assert_eq!(
        [
            store.rekey(&fixture.keyring).await.unwrap(),
            store.rekey(&fixture.keyring).await.unwrap()
        ],
        [2, 0]
    );
    fixture.keyring = keyring(2, key(2));
    assert_eq!(fixture.times(&store, 1, Filter::default()).await, [1, 3, 5, 6]);
    assert_eq!(
        fixture
            .times(&store, 1, Filter { since: Some(3), until: Some(6), ..Filter::default() })
            .await,
        [3, 5]
    );
    assert_eq!(fixture.verify(&store, &[&fifth]).await, Ok(6));
}

#[tokio::test]
async fn a_commit_that_fails_leaves_nothing_and_the_next_goes_on() {
    let fixture = Fixture::new().await;
    let (store, _) = fixture.filled().await;
    run(&fixture.location, "ALTER TABLE audit RENAME TO aside").await;
    assert!(fixture.record(&store, 9, 6).await.is_err());
    run(&fixture.location, "ALTER TABLE aside RENAME TO audit").await;
    assert!(store.lease().await.unwrap().read().find(&mut fixture.who(9)).await.unwrap().is_none());
    assert_eq!(fixture.record(&store, 9, 6).await.unwrap(), 6);
    assert_eq!(fixture.verify(&store, &[]).await, Ok(6));
}

#[tokio::test]
async fn a_finding_suspends_until_it_is_cleared() {
    let fixture = Fixture::new().await;
    let (store, who) = (fixture.open().await, fixture.who(1));
    let raise = store.write(|mut change| {
        Box::pin(async move {
            let (requester, terms) =
                (change.handle(who).await?, Terms { purpose: "BTG".into(), ..Terms::default() });
            let record = Record {
                requester: Some(requester.clone()),
                session: Some("s".into()),
                terms,
                ..Record::default()
            };
            change.flag(&record).await?;
            change.flag(&record).await?;
            change.raise(&record, true).await.map(|()| requester)
        })
    });
    let (requester, mut lease) = (raise.await.unwrap(), store.lease().await.unwrap());
    let clear = async |numbers: &'static [i64]| {
        store
            .write(move |mut change| {
                Box::pin(async move { change.clear(numbers, "o", None, 1).await })
            })
            .await
            .unwrap()
    };
    assert_eq!(clear(&[2, 3]).await, Err(3));
    assert_eq!(lease.read().suspended(&requester).await.unwrap(), ["BTG"]);
    assert_eq!(clear(&[2]).await, Ok(()));
    assert!(lease.read().suspended(&requester).await.unwrap().is_empty());
    let open = lease.read().findings().await.unwrap();
    assert_eq!(
        Vec::from_iter(open.iter().map(|(entry, suspends)| (entry.seq, *suspends))),
        [(1, false)]
    );
}

#[tokio::test]
async fn a_database_of_each_earlier_format_is_migrated_whole() {
    for back in [
        "DROP TABLE wallet; UPDATE head SET format = 2",
        "DROP TABLE wallet; DROP TABLE credential; DROP TABLE event; UPDATE head SET format = 1",
    ] {
        let fixture = Fixture::new().await;
        let (_, [_, fifth]) = fixture.filled().await;
        run(&fixture.location, back).await;
        let refused =
            Store::open_existing(fixture.location.clone(), fixture.signer()).await.err().unwrap();
        assert!(format!("{refused:#}").contains("start this release's IdP once"));
        let store = fixture.open().await;
        assert_eq!(fixture.verify(&store, &[&fifth]).await, Ok(5));
        assert!(
            store.lease().await.unwrap().read().credentials_after("").await.unwrap().is_empty()
        );
        run(&fixture.location, "SELECT kind FROM wallet").await;
    }
}

#[tokio::test]
async fn a_database_of_another_context_or_a_later_release_is_left_alone() {
    let fixture = Fixture::new().await;
    assert!(
        Store::open_existing(fixture.location.clone(), fixture.signer()).await.unwrap().is_none()
    );
    drop(fixture.filled().await);
    let open = async |signer| {
        format!("{:#}", Store::open(fixture.location.clone(), signer).await.err().unwrap())
    };
    assert!(
        open(Signer { context: "urn:c".into(), ..fixture.signer() })
            .await
            .contains("another context, urn:b")
    );
    run(&fixture.location, "UPDATE head SET format = 99").await;
    assert!(open(fixture.signer()).await.contains("its format is 99"));
}
