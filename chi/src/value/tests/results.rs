//! A function's results, after its type has changed and while it has not.

use super::*;

pub(super) trait Stored: Serialize + DeserializeOwned + Debug {}
impl<T: Serialize + DeserializeOwned + Debug> Stored for T {}

impl Encoding {
    pub(super) fn put_result(&self, value: &impl Stored) -> Encoded {
        let inlined = self.encode_result(value);
        assert_eq!(
            outcome(&self.encode_result_erased(value)),
            outcome(&inlined)
        );
        inlined.unwrap()
    }

    /// Whether the entry is a hit for a function that returns `T`, in either way.
    pub(super) fn hits<T: Stored>(&self, encoded: &Encoded) -> bool {
        let inlined = self.decode_result::<T>(Cow::Borrowed(encoded));
        let erased = self.decode_result_erased::<T>(Cow::Borrowed(encoded));
        assert_eq!(erased.is_ok(), inlined.is_ok(), "{erased:?} {inlined:?}");
        inlined.is_ok()
    }
}

#[track_caller]
fn assert_misses_as<After: Stored>(before: impl Stored) {
    fn is_hit<T: Stored>(encoding: &Encoding, _: &T, encoded: &Encoded) -> bool {
        encoding.hits::<T>(encoded)
    }
    for encoding in [auto(), with("json"), with("backwards").compressing()] {
        let encoded = encoding.put_result(&before);
        assert!(is_hit(&encoding, &before, &encoded), "{encoding:?}");
        assert!(!encoding.hits::<After>(&encoded), "{encoding:?}");
    }
}

/// Defines the type `T` in `before`, and again in `after`.
macro_rules! versions {
    ($before:item $after:item) => {
        mod before {
            #[derive(Debug, serde::Serialize, serde::Deserialize)]
            $before
        }
        mod after {
            #[derive(Debug, serde::Serialize, serde::Deserialize)]
            $after
        }
    };
}

#[test]
fn a_number_of_another_width_is_a_miss() {
    versions! {
        pub(super) struct T { pub(super) lat: f32 }
        pub(super) struct T { lat: f64 }
    }
    assert_misses_as::<after::T>(before::T { lat: 51.5 });
    assert_misses_as::<f64>(0.5f32);
    assert_misses_as::<u32>(1u64);
    assert_misses_as::<u64>(1u32);
    assert_misses_as::<Vec<f64>>(vec![0.5f32]);
    assert_misses_as::<Vec<u32>>(vec![1u8]);
    assert_misses_as::<(f64, f32)>((0.5f32, 0.25f64));
}

#[test]
fn a_type_with_no_value_in_the_entry_counts_too() {
    versions! {
        pub(super) struct T { pub(super) age: Option<u8> }
        pub(super) struct T { age: Option<u32> }
    }
    assert_misses_as::<after::T>(before::T { age: None });
    assert_misses_as::<Option<u32>>(None::<u8>);
    assert_misses_as::<(u8, Option<u32>)>((1u8, None::<u8>));
    assert_misses_as::<Vec<u32>>(Vec::<u16>::new());
    assert_misses_as::<HashMap<u8, f64>>(HashMap::<u8, f32>::new());
}

#[test]
fn an_added_optional_field_is_a_miss() {
    versions! {
        pub(super) struct T { pub(super) id: u8 }
        pub(super) struct T {
            id: u8,
            #[serde(skip_serializing_if = "Option::is_none")]
            email: Option<String>,
        }
    }
    assert_misses_as::<Vec<after::T>>(vec![before::T { id: 1 }]);
}

#[test]
fn an_optional_field_added_to_a_tagged_variant_is_a_miss() {
    versions! {
        #[serde(tag = "kind")]
        pub(super) enum T { User { id: u8 } }
        #[serde(tag = "kind")]
        pub(super) enum T {
            User {
                id: u8,
                #[serde(skip_serializing_if = "Option::is_none")]
                email: Option<String>,
            },
        }
    }
    assert_misses_as::<after::T>(before::T::User { id: 1 });
}

#[test]
fn an_added_variant_is_a_miss() {
    versions! {
        pub(super) enum T { Red, Unknown }
        pub(super) enum T { Red, Unknown, Blue }
    }
    assert_misses_as::<after::T>(before::T::Unknown);
}

#[test]
fn a_type_that_only_moved_or_reordered_its_fields_still_hits() {
    versions! {
        pub(super) struct T { pub(super) id: u8, pub(super) next: Option<Box<T>> }
        pub(super) struct T { next: Option<Box<T>>, id: u8 }
    }
    let encoded = auto().put_result(&before::T { id: 1, next: None });
    assert!(auto().hits::<after::T>(&encoded));
}

#[test]
fn an_unchanged_type_hits_with_a_shape_and_without() {
    fn check<T: Stored>(value: T) {
        for encoding in [auto(), auto().unverified(), with("json"), with("backwards")] {
            let shaped = encoding.put_result(&value);
            assert!(encoding.hits::<T>(&shaped));
            assert!(encoding.hits::<T>(&encoding.put(&value).unwrap()));
            encoding.get::<T>(&shaped).unwrap();
        }
    }
    check(fidelity::awkward_shapes());
    check(
        (0..99)
            .map(|n| (n, HashSet::from([n, 500])))
            .collect::<HashMap<u32, _>>(),
    );
    check((vec![7u8; 99], Vec::<u8>::new(), Box::<[u16]>::default()));
    check(std::path::PathBuf::from("text"));
    check([1u8, 2]);
    check(std::time::Duration::from_millis(1500));
}

#[test]
fn a_u32_that_the_first_release_widened_still_hits() {
    assert!(auto().hits::<u32>(&auto().put(&7u64).unwrap()));
}

#[test]
fn a_shape_changes_only_the_last_word_of_the_payload() {
    versions! {
        pub(super) struct T { pub(super) id: u8, pub(super) name: Option<String> }
        pub(super) struct T;
    }
    let value = before::T { id: 1, name: None };
    let (shaped, plain) = (auto().put_result(&value), auto().put(&value).unwrap());
    let (body, word) = shaped.payload().split_last_chunk().unwrap();
    assert_eq!(shaped.digest, plain.digest);
    assert_eq!(body, &plain.payload()[..body.len()]);
    assert_eq!(
        u32::from_le_bytes(*word),
        2_185_467_913,
        "shapes are stored"
    );
    assert!(!auto().hits::<after::T>(&shaped));
}

#[test]
fn a_panic_in_serde_is_an_error_with_its_message() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(from = "u32", into = "u32")]
    struct Level(u32);
    impl From<u32> for Level {
        fn from(level: u32) -> Self {
            assert!(level <= 100, "level {level} is too high");
            Self(level)
        }
    }
    impl From<Level> for u32 {
        fn from(Level(level): Level) -> Self {
            assert!(level > 0, "no level");
            level
        }
    }
    let stored = auto().put_result(&Level(500));
    assert!(!auto().hits::<Level>(&stored));
    assert_eq!(
        auto().get::<Level>(&stored).unwrap_err().to_string(),
        "deserializing the stored value panicked: level 500 is too high"
    );
    assert_eq!(
        auto().put(&Level(0)).unwrap_err().to_string(),
        "serializing the value panicked: no level"
    );
    assert!(weigh(&Level(0)).is_none());
}
