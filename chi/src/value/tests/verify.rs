//! What the digest lets through, and what it catches.

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Size {
    width: u32,
    height: u32,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Reordered {
    height: u32,
    width: u32,
}

const SIZE: Size = Size {
    width: 2,
    height: 3,
};

#[test]
fn the_order_of_a_hash_map_or_set_does_not_matter() {
    let sets: HashMap<u32, HashSet<u32>> = (0..20)
        .map(|n| (n, (n..400).step_by(9).collect()))
        .collect();
    for encoding in every_serializer() {
        encoding.assert_keeps(&sets);
        encoding.assert_keeps(&(0..=255).collect::<HashSet<u8>>());
    }
}

#[test]
fn reordered_fields_are_read_by_name_or_not_at_all() {
    assert_eq!(
        auto().pass::<Reordered>(&SIZE).unwrap(),
        Reordered {
            width: 2,
            height: 3
        }
    );
    assert_eq!(
        failure(with("bincode").pass::<Reordered>(&SIZE)),
        ErrorKind::Decode
    );
}

#[test]
fn another_type_may_hold_the_same_value() {
    assert_eq!(auto().pass::<u64>(&1u32).unwrap(), 1);
    assert_eq!(auto().pass::<u16>(&1000i64).unwrap(), 1000);
    assert_eq!(auto().pass::<f64>(&1.5f32).unwrap(), 1.5);
    assert_eq!(auto().pass::<Vec<u64>>(&[1, 500]).unwrap(), [1, 500]);
    assert_eq!(
        auto().pass::<Vec<String>>(&["a", "b"][..]).unwrap(),
        ["a", "b"]
    );
    assert_eq!(
        auto().pass::<Value>(&SIZE).unwrap(),
        json!({"width": 2, "height": 3})
    );
}

#[test]
fn bytes_verify_alike_in_bulk_and_one_by_one() {
    for len in [0, 1, 63, 64, 65, 128, 255] {
        let (wide,): (Vec<u32>,) = auto().pass(&(Vec::from_iter(0..len as u8),)).unwrap();
        assert_eq!(wide, Vec::from_iter(0..len));
    }
}

#[test]
fn members_in_the_wrong_place_do_not_verify() {
    fn swapped<T: Serialize + DeserializeOwned + Debug>(stored: T, found: T) {
        let mut encoded = auto().encode(&found).unwrap();
        encoded.digest = auto().encode(&stored).unwrap().digest;
        assert_eq!(failure(auto().get::<T>(&encoded)), ErrorKind::Decode);
    }
    swapped(vec![(1, 2), (3, 4)], vec![(1, 4), (3, 2)]);
    swapped(vec![1, 1000], vec![1000, 1]);
    swapped(vec![0], vec![0, 0]);
    swapped(vec![vec![1], vec![]], vec![vec![], vec![1]]);
    swapped(
        HashMap::from([(1, 2), (3, 4)]),
        HashMap::from([(1, 4), (3, 2)]),
    );
    swapped(
        HashSet::from([(1, 2), (3, 4)]),
        HashSet::from([(1, 4), (3, 2)]),
    );
    swapped(HashSet::from([1, 4]), HashSet::from([2, 3]));
    swapped(Some(None::<u8>), None);
    swapped(Ok(1), Err(1));
    swapped(1, -1);
    swapped(0.0, -0.0);
}

#[test]
fn reordered_variants_do_not_verify_under_bincode() {
    #[derive(Serialize)]
    enum Before {
        Allow,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum After {
        Deny,
        Allow,
    }
    assert_eq!(auto().pass::<After>(&Before::Allow).unwrap(), After::Allow);
    assert_eq!(
        failure(with("bincode").pass::<After>(&Before::Allow)),
        ErrorKind::Decode
    );
}

#[test]
fn a_narrowed_float_does_not_verify() {
    assert_eq!(failure(auto().pass::<f32>(&0.1f64)), ErrorKind::Decode);
    assert_eq!(failure(auto().pass::<f64>(&u64::MAX)), ErrorKind::Decode);
}

#[test]
fn an_added_or_removed_field_is_caught_only_when_both_sides_verify() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Grown {
        width: u32,
        height: u32,
        #[serde(default)]
        depth: u32,
    }
    let verified = auto().encode(&SIZE).unwrap();
    let unverified = auto().unverified().encode(&SIZE).unwrap();
    assert_eq!(unverified.digest, None);
    assert_eq!(failure(auto().get::<Grown>(&verified)), ErrorKind::Decode);
    assert_eq!(auto().get::<Grown>(&unverified).unwrap().height, 3);
    assert_eq!(
        auto().unverified().get::<Grown>(&verified).unwrap().height,
        3
    );

    let grown = Grown {
        width: 2,
        height: 3,
        depth: 4,
    };
    assert_eq!(failure(auto().pass::<Size>(&grown)), ErrorKind::Decode);
}

#[test]
fn an_untagged_enum_does_not_come_back_as_another_variant() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Guess {
        Narrow(u8),
        Wide(u64),
        Letter(char),
        Word(String),
        Size(Size),
        Reordered(Reordered),
    }
    for first in [
        Guess::Narrow(1),
        Guess::Wide(1000),
        Guess::Letter('x'),
        Guess::Size(SIZE),
    ] {
        auto().assert_keeps(&first);
    }
    let reordered = Guess::Reordered(Reordered {
        height: 1,
        width: 1,
    });
    for shadowed in [Guess::Wide(1), Guess::Word("x".into()), reordered] {
        assert_eq!(failure(auto().pass::<Guess>(&shadowed)), ErrorKind::Decode);
    }
}
