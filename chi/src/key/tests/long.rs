//! A key that is digested as it is written is the key that is digested afterwards.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;

use super::properties::{Any, samples};
use super::*;

/// What is held of a key before any of it is digested.
const HELD: usize = 64 << 10;

#[track_caller]
fn assert_same_either_way(rules: &KeyRules, argument: &impl Serialize) {
    let scope = function_scope("app app::reports::width", "app::reports::width<u8>");
    let [mut whole, mut buffer] = [None, rules.digest_in(scope)].map(|digest| {
        let mut buffer = KeyBuf::new();
        buffer.set_digest(digest);
        buffer.push(argument).unwrap();
        buffer
    });
    let whole = Key::from(whole.finish(scope));
    let is_long = whole.len() > 2 * HELD.max(rules.max_length.unwrap());
    let expected = rules.apply(whole).unwrap();
    // A call finishes its key once for its table, and again for its store.
    for _ in 0..2 {
        let written = Key::from(buffer.finish(scope));
        assert!(!is_long || written == expected, "it was kept whole");
        assert_eq!(rules.apply(written).unwrap(), expected);
    }
}

fn at_most(max_length: usize, digester: &str) -> KeyRules {
    KeyRules {
        max_length: Some(max_length),
        digester: KeyDigester::named(digester).unwrap(),
        ..KeyRules::default()
    }
}

#[test]
fn any_arguments_have_the_same_digest() {
    let mut rng = Rng::with_seed(5);
    for seed in 0..24 {
        let max_length = [KeyRules::MIN_LENGTH, 60, 1024, 3 * HELD / 2][seed as usize % 4];
        let rules = at_most(max_length, ["sha256", "sha512"][rng.usize(..2)]);
        let values = Vec::from_iter(samples(seed, rng.usize(..9000)));
        let bytes = Vec::from_iter((0..rng.usize(..HELD)).map(|_| rng.u8(..)));
        let map = HashMap::<_, _>::from_iter((0..3).map(|key| (key, &values[..values.len() / 4])));
        assert_same_either_way(&rules, &(&values, &bytes, &map, Bytes(&bytes)));
    }
}

#[test]
fn so_have_those_that_end_where_a_piece_does() {
    for len in (HELD - 20..HELD + 20).chain(2 * HELD - 20..2 * HELD + 20) {
        assert_same_either_way(&at_most(1024, "sha256"), &"x".repeat(len));
    }
    // The limit counts the function's name too.
    for max_length in 2 * HELD + 40..2 * HELD + 70 {
        assert_same_either_way(&at_most(max_length, "sha256"), &"x".repeat(2 * HELD + 6));
    }
}

#[test]
fn a_long_secret_has_the_digest_of_all_its_bytes() {
    use sha2::{Digest, Sha256};
    for len in [0, 300, HELD - 2, HELD + 7, 3 * HELD] {
        let (secret, mut buffer) = ("x".repeat(len), KeyBuf::new());
        buffer.push_secret(&secret).unwrap();
        let digest = Sha256::new_with_prefix("chi secret").chain_update(key(&secret).to_bytes());
        assert_eq!(
            Key::from(buffer.finish(Scope::NONE)).to_bytes(),
            [&[tag::SECRET, 32], &digest.finalize()[..]].concat()
        );
    }
}

/// Its first half is not shown, so a map can have two keys with one encoding.
#[derive(PartialEq, Eq, Hash)]
struct Veiled<'a>(usize, &'a Any);

impl Serialize for Veiled<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.1.serialize(serializer)
    }
}

#[test]
fn a_map_or_a_set_is_in_the_order_of_its_members_whole_bytes() {
    let sorted = |tag, mut members: Vec<Vec<u8>>| {
        members.sort();
        [vec![tag], members.concat(), vec![tag::END]].concat()
    };
    for seed in 0..40 {
        let values = Vec::from_iter(samples(seed, seed as usize * 5));
        let keys = || values.iter().enumerate().map(|(at, it)| Veiled(at, it));
        let map = HashMap::<_, _>::from_iter(keys().zip(values.iter().rev()));
        let pairs = (map.iter()).map(|(one, other)| [key(one), key(other)].map(|it| it.to_bytes()));
        let pairs = pairs.map(|pair| pair.concat()).collect();
        assert_eq!(key(&map).to_bytes(), sorted(tag::HASH_MAP, pairs));
        let members = keys().map(|it| key(it).to_bytes()).collect();
        let set = HashSet::<_>::from_iter(keys());
        assert_eq!(key(&set).to_bytes(), sorted(tag::HASH_SET, members));
    }
}
