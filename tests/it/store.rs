//! One conformance suite, run on both stores.

use std::time::Duration;

use bytes::Bytes;
use doorward::store::{Embedded, Expect, Journal, MAX_VALUE, Nats as NatsStore, NatsOptions, Revision, Store};
use doorward::time::Time;
use futures_util::future::join_all;

use crate::support::{DEADLINE, Nats, eventually};

async fn on_nats(server: &Nats) -> Store {
    let options = NatsOptions {
        servers: vec![server.url.parse().unwrap()],
        bucket: "doorward".into(),
        replicas: 1,
        max_staleness: Duration::from_secs(10),
        ..NatsOptions::default()
    };
    let store = Store::Nats(NatsStore::open(options).await.unwrap());
    eventually("the store is live", async || store.check_live().is_ok()).await;
    store
}

macro_rules! on_both_stores {
    ($($case:ident,)*) => {$(
        mod $case {
            #[tokio::test]
            async fn embedded() {
                let folder = tempfile::tempdir().unwrap();
                super::$case(&super::Store::Embedded(super::Embedded::open(folder.path()).unwrap())).await;
            }

            #[tokio::test]
            async fn nats() {
                let server = super::Nats::start().await;
                super::$case(&super::on_nats(&server).await).await;
            }
        }
    )*};
}

on_both_stores! {
    a_key_is_created_once_and_again_after_a_delete,
    a_swap_needs_the_current_revision,
    a_swap_never_revives_a_deleted_key,
    of_racing_writers_exactly_one_wins,
    a_list_has_what_is_under_its_prefix_in_order,
    a_value_expires_unless_it_is_renewed,
    the_watch_tells_of_writes_and_deletes,
    the_largest_value_fits_and_a_larger_is_refused,
    a_key_with_a_wildcard_is_refused,
    pages_have_each_entry_once,
    a_walk_misses_nothing_that_stays_while_others_write,
    a_journal_numbers_its_entries_in_order,
    a_full_journal_drops_its_own_oldest_and_no_others,
    a_journal_drops_what_is_older_than_it_keeps,
}

async fn put(store: &Store, key: &str, value: &str, expect: Expect) -> Option<Revision> {
    store.put(key, Bytes::from(value.to_owned()), expect, None).await.unwrap()
}

async fn get(store: &Store, key: &str) -> Option<String> {
    store.get(key).await.unwrap().map(|entry| String::from_utf8(entry.value.into()).unwrap())
}

async fn a_key_is_created_once_and_again_after_a_delete(store: &Store) {
    assert_eq!(get(store, "k").await, None);
    assert!(put(store, "k", "first", Expect::Absent).await.is_some());
    assert!(put(store, "k", "second", Expect::Absent).await.is_none());
    assert_eq!(get(store, "k").await.as_deref(), Some("first"));
    store.delete("k").await.unwrap();
    store.delete("k").await.unwrap();
    assert_eq!(get(store, "k").await, None);
    assert!(put(store, "k", "", Expect::Absent).await.is_some());
    assert_eq!(get(store, "k").await.as_deref(), Some(""));
}

async fn a_swap_needs_the_current_revision(store: &Store) {
    let first = put(store, "k", "1", Expect::Anything).await.unwrap();
    let second = put(store, "k", "2", Expect::Revision(first)).await.unwrap();
    assert!(put(store, "k", "3", Expect::Revision(first)).await.is_none());
    assert_eq!(store.get("k").await.unwrap().map(|entry| (entry.value, entry.revision)), Some(("2".into(), second)));
}

async fn a_swap_never_revives_a_deleted_key(store: &Store) {
    let old = put(store, "k", "1", Expect::Absent).await.unwrap();
    store.delete("k").await.unwrap();
    assert!(put(store, "k", "2", Expect::Revision(old)).await.is_none());
    assert_eq!(get(store, "k").await, None);
    put(store, "k", "new", Expect::Absent).await.unwrap();
    assert!(put(store, "k", "2", Expect::Revision(old)).await.is_none());
}

async fn of_racing_writers_exactly_one_wins(store: &Store) {
    let race = async |expect| -> Vec<_> {
        join_all((0..20).map(|_| put(store, "k", "v", expect))).await.into_iter().flatten().collect()
    };
    let created = race(Expect::Absent).await;
    assert_eq!(created.len(), 1);
    assert_eq!(race(Expect::Revision(created[0])).await.len(), 1);
    store.delete("k").await.unwrap();
    assert_eq!(race(Expect::Absent).await.len(), 1);
}

async fn a_list_has_what_is_under_its_prefix_in_order(store: &Store) {
    for key in ["a.b.2", "a.b.1", "a.b.3.x", "a.b.gone", "a.b", "a.bc.1", "a.b-c.1", "b.b.1"] {
        put(store, key, key, Expect::Anything).await;
    }
    store.delete("a.b.gone").await.unwrap();
    let listed: Vec<_> = store.list("a.b").await.unwrap().into_iter().map(|(key, entry)| (key, entry.value)).collect();
    assert_eq!(listed, ["a.b.1", "a.b.2", "a.b.3.x"].map(|key| (key.to_owned(), Bytes::from(key))));
    assert!(store.list("nothing").await.unwrap().is_empty());
}

async fn a_value_expires_unless_it_is_renewed(store: &Store) {
    let soon = Time::now() + Duration::from_secs(1);
    for (key, expiry) in
        [("t.renewed", Some(soon)), ("t.renewed", Some(Time::NEVER)), ("t.kept", None), ("t.short", Some(soon))]
    {
        store.put(key, "v".into(), Expect::Anything, expiry).await.unwrap();
    }
    eventually("the value expires", async || get(store, "t.short").await.is_none()).await;
    assert!(Time::now() >= soon);
    let keys: Vec<_> = store.list("t").await.unwrap().into_iter().map(|(key, _)| key).collect();
    assert_eq!(keys, ["t.kept", "t.renewed"]);
    assert!(put(store, "t.short", "again", Expect::Absent).await.is_some());
}

async fn the_watch_tells_of_writes_and_deletes(store: &Store) {
    let changes = store.changes();
    let before_write = [changes.stamp("k")];
    assert!(changes.are_current(&before_write));
    let (woken, _) = tokio::join!(
        tokio::time::timeout(DEADLINE, changes.changed(&before_write)),
        put(store, "k", "v", Expect::Absent)
    );
    assert!(woken.is_ok());
    let before_delete = [changes.stamp("k")];
    store.delete("k").await.unwrap();
    assert!(!changes.are_current(&before_delete));
}

async fn the_largest_value_fits_and_a_larger_is_refused(store: &Store) {
    assert!(put(store, "k", &"x".repeat(MAX_VALUE), Expect::Anything).await.is_some());
    assert!(store.put("k", vec![0; MAX_VALUE + 1].into(), Expect::Anything, None).await.is_err());
    assert_eq!(get(store, "k").await.map(|value| value.len()), Some(MAX_VALUE));
}

async fn a_key_with_a_wildcard_is_refused(store: &Store) {
    put(store, "a.b", "v", Expect::Anything).await;
    for key in ["a.*", "a.>", "a..b", "a b", ""] {
        assert!(store.get(key).await.is_err() && store.delete(key).await.is_err(), "{key}");
    }
}

/// The keys from `after` to the end, sorted.
async fn walk(store: &Store, prefix: Option<&str>, mut after: Option<String>, limit: usize) -> Vec<String> {
    let mut keys = Vec::new();
    loop {
        let page = store.page(prefix, after.as_deref(), limit).await.unwrap();
        assert!(page.items.len() <= limit);
        keys.extend(page.items.into_iter().map(|(key, ..)| key));
        after = page.next;
        if after.is_none() {
            keys.sort();
            return keys;
        }
    }
}

async fn pages_have_each_entry_once(store: &Store) {
    assert!(walk(store, None, None, 2).await.is_empty());
    for key in ["a.3", "a.1", "ab.1", "a.gone", "a.2.x", "a-b.1", "a.1", "b.1"] {
        put(store, key, key, Expect::Anything).await;
    }
    store.delete("a.gone").await.unwrap();
    for limit in [1, 2, 3, 100] {
        assert_eq!(walk(store, Some("a"), None, limit).await, ["a.1", "a.2.x", "a.3"]);
        assert_eq!(walk(store, None, None, limit).await, ["a-b.1", "a.1", "a.2.x", "a.3", "ab.1", "b.1"]);
    }
    let (key, entry, cursor) = store.page(Some("a"), None, 100).await.unwrap().items.remove(0);
    assert_eq!(entry.value, key);
    let rest = walk(store, Some("a"), Some(cursor), 100).await;
    assert!(rest.len() == 2 && !rest.contains(&key), "{rest:?} after {key}");
}

async fn a_walk_misses_nothing_that_stays_while_others_write(store: &Store) {
    let keys: Vec<_> = (0..8).map(|number| format!("a.{number}")).collect();
    for key in &keys {
        put(store, key, "old", Expect::Anything).await;
    }
    let first = store.page(Some("a"), None, 3).await.unwrap();
    let mut seen: Vec<_> = first.items.into_iter().map(|(key, ..)| key).collect();
    for key in &keys {
        put(store, key, "new", Expect::Anything).await;
    }
    store.delete(seen.last().unwrap()).await.unwrap();
    seen.extend(walk(store, Some("a"), first.next, 3).await);
    seen.sort();
    seen.dedup();
    assert_eq!(seen, keys);
}

const DAY: Duration = Duration::from_secs(86_400);
const SMALL: Journal = Journal { name: "small", capacity: 3 };
const LARGE: Journal = Journal { name: "small-not", capacity: 100 };

async fn append(store: &Store, journal: Journal, entries: &[&'static str]) {
    store.append(journal, entries.iter().map(|text| ((*text).into(), Bytes::from(*text))).collect()).await.unwrap();
}

async fn entries(store: &Store, journal: Journal) -> Vec<Bytes> {
    let span = store.journal_span(journal).await.unwrap();
    if span.is_empty() {
        return Vec::new();
    }
    store.read_journal(journal, span).await.unwrap().into_iter().map(|(_, entry)| entry).collect()
}

async fn a_journal_numbers_its_entries_in_order(store: &Store) {
    store.open_journal(LARGE, DAY).await.unwrap();
    assert!(store.journal_span(LARGE).await.unwrap().is_empty());
    append(store, LARGE, &["a", "b"]).await;
    store.open_journal(LARGE, DAY).await.unwrap();
    append(store, LARGE, &["c"]).await;
    assert_eq!(store.journal_span(LARGE).await.unwrap(), 1..=3);
    assert_eq!(store.read_journal(LARGE, 2..=5).await.unwrap(), [(2, "b".into()), (3, "c".into())]);
    assert!(walk(store, None, None, 10).await.is_empty());
}

async fn a_full_journal_drops_its_own_oldest_and_no_others(store: &Store) {
    for journal in [LARGE, SMALL] {
        store.open_journal(journal, DAY).await.unwrap();
    }
    append(store, LARGE, &["kept"]).await;
    append(store, SMALL, &["a", "b", "c", "d", "e"]).await;
    assert_eq!(store.journal_span(SMALL).await.unwrap(), 3..=5);
    assert_eq!(entries(store, SMALL).await, ["c", "d", "e"]);
    assert_eq!(entries(store, LARGE).await, ["kept"]);
}

async fn a_journal_drops_what_is_older_than_it_keeps(store: &Store) {
    store.open_journal(LARGE, DAY).await.unwrap();
    let (start, keep) = (Time::now(), Duration::from_secs(1));
    append(store, LARGE, &["old"]).await;
    eventually("the entry goes", async || {
        store.open_journal(LARGE, keep).await.unwrap();
        entries(store, LARGE).await.is_empty()
    })
    .await;
    assert!(Time::now() >= start + keep);
    store.open_journal(LARGE, DAY).await.unwrap();
    append(store, LARGE, &["new"]).await;
    assert_eq!(entries(store, LARGE).await, ["new"]);
}

#[tokio::test]
async fn one_replica_hears_of_anothers_write() {
    let server = Nats::start().await;
    let (writer, watcher) = (on_nats(&server).await, on_nats(&server).await);
    let stamps = [watcher.changes().stamp("k")];
    put(&writer, "k", "v", Expect::Anything).await;
    assert!(tokio::time::timeout(DEADLINE, watcher.changes().changed(&stamps)).await.is_ok());
    assert_eq!(get(&watcher, "k").await.as_deref(), Some("v"));
}

#[tokio::test]
async fn what_was_removed_or_has_expired_stays_gone_when_nats_crashes() {
    let check = async |release| {
        let mut server = Nats::new("").release(release).started().await;
        let store = on_nats(&server).await;
        let write = async |key, expect, end| store.put(key, "v".into(), expect, end).await.unwrap().unwrap();
        let (soon, late) = (Some(Time::now() + Duration::from_secs(1)), Some(Time::now() + DAY));
        write("k.kept", Expect::Absent, None).await;
        for (key, ends) in [("k.lasting", [None, None]), ("k.long", [late, late]), ("k.shortened", [late, soon])] {
            for end in ends {
                write(key, Expect::Anything, end).await;
            }
            store.delete(key).await.unwrap();
        }
        write("k.raced", Expect::Absent, soon).await;
        join_all((0..20).map(|_| store.delete("k.raced"))).await.into_iter().for_each(Result::unwrap);
        write("k.swapped", Expect::Revision(write("k.swapped", Expect::Absent, None).await), soon).await;
        write("k.recreated", Expect::Absent, late).await;
        store.delete("k.recreated").await.unwrap();
        write("k.recreated", Expect::Absent, soon).await;
        write("k.last", Expect::Absent, Some(Time::now() + Duration::from_secs(3))).await;

        let stream = server.bucket().await.stream;
        let is_dropped =
            async |key| stream.get_last_raw_message_by_subject(&format!("$KV.doorward.{key}")).await.is_err();
        eventually("the server drops what it may", async || is_dropped("k.raced").await && is_dropped("k.last").await)
            .await;
        server.restart().await;

        let store = on_nats(&server).await;
        assert_eq!(walk(&store, None, None, 100).await, ["k.kept"], "on the {release} server");
        for key in ["k.long", "k.swapped", "k.raced"] {
            assert!(put(&store, key, "new", Expect::Absent).await.is_some(), "{key}");
        }
    };
    tokio::join!(check("current"), check("oldest"));
}
