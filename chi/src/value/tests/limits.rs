//! Nesting, size and compression.

use std::ffi::CString;

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Chain {
    End,
    Link(Box<Chain>),
}

fn chain(levels: usize) -> Chain {
    (1..levels).fold(Chain::End, |rest, _| Chain::Link(Box::new(rest)))
}

/// Nests for ever.
struct Bottomless;

impl Serialize for Bottomless {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (Bottomless,).serialize(serializer)
    }
}

/// Goes on for ever.
struct Endless;

impl Serialize for Endless {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(0u64..)
    }
}

#[test]
fn a_value_may_nest_128_levels_and_in_json_127() {
    for encoding in every_serializer() {
        let is_json = encoding.serializer.name() == "json";
        encoding.assert_keeps(&chain(if is_json { 127 } else { 128 }));
        let error = encoding.put(&chain(129));
        assert_eq!(
            error.unwrap_err().to_string(),
            "the value nests deeper than the limit of 128 levels"
        );
        assert_eq!(
            failure(encoding.unverified().put(&Bottomless)),
            ErrorKind::Limit
        );
    }
    assert!(weigh(&Bottomless).is_none());
}

#[test]
fn whatever_is_shallow_enough_to_write_can_be_read() {
    for encoding in [auto(), with("json")] {
        let mut value = json!(1);
        while let Ok(encoded) = encoding.put(&value) {
            assert_eq!(encoding.get::<Value>(&encoded).unwrap(), value);
            value = json!([value]);
        }
        assert_eq!(failure(encoding.put(&value)), ErrorKind::Limit);
    }
}

#[test]
fn bytes_that_nest_without_end_are_a_limit_error() {
    let links = [
        (Format::MessagePack, &b"\x81\xa4Link"[..]),
        (Format::Bincode, b"\x01"),
        (Format::Json, br#"{"Link":"#),
    ];
    for (format, link) in links {
        let deep = forged(format, &link.repeat(100_000));
        assert_eq!(failure(auto().get::<Chain>(&deep)), ErrorKind::Limit);
    }
    let arrays = forged(Format::MessagePack, &[0x91; 100_000]);
    assert_eq!(failure(auto().to_json(&arrays)), ErrorKind::Limit);
}

#[test]
fn a_type_that_recurses_without_reading_is_a_limit_error() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Loop(Option<Box<Loop>>);

    for name in ["msgpack", "json", "backwards"] {
        assert_eq!(failure(with(name).pass::<Loop>(&1)), ErrorKind::Limit);
    }
}

#[test]
fn a_wild_length_allocates_nothing() {
    let wild = with("bincode").put(&(1u64 << 60)).unwrap();
    assert_eq!(failure(auto().get::<String>(&wild)), ErrorKind::Decode);
    assert_eq!(failure(auto().get::<CString>(&wild)), ErrorKind::Decode);
    assert_eq!(failure(auto().get::<Vec<u64>>(&wild)), ErrorKind::Decode);
    assert_eq!(failure(auto().get::<Vec<()>>(&wild)), ErrorKind::Decode);
    assert_eq!(
        failure(auto().get::<HashMap<(), ()>>(&wild)),
        ErrorKind::Decode
    );
    with("bincode").assert_keeps(&vec![(); 1000]);
}

#[test]
fn a_value_over_the_size_limit_is_neither_written_nor_read() {
    let text = "x".repeat(2000);
    for encoding in every_serializer() {
        let size = encoding.clone().unverified().put(&text).unwrap().len() as u64;
        encoding.clone().at_most(size).assert_keeps(&text);
        let stored = encoding.put(&text).unwrap();

        let small = encoding.at_most(1024);
        let error = small.put(&text).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the value is larger than max_value_size (1 KB)"
        );
        assert_eq!(failure(small.put(&vec![u64::MAX; 200])), ErrorKind::Limit);
        assert_eq!(failure(small.put(&Endless)), ErrorKind::Limit);
        assert_eq!(failure(small.get::<String>(&stored)), ErrorKind::Limit);
    }
}

#[test]
fn compression_is_kept_only_above_the_threshold_and_when_it_shrinks() {
    let encoding = Encoding {
        compress_threshold: Some(100),
        ..auto()
    };
    assert!(!encoding.put(&"x".repeat(100)).unwrap().is_compressed());
    assert!(encoding.put(&"x".repeat(101)).unwrap().is_compressed());

    let mut noise = vec![0; 1000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let stored = encoding.put(&noise).unwrap();
    assert_eq!((stored.is_compressed(), stored.len()), (false, 1000));
}

#[test]
fn the_size_limit_holds_after_decompression() {
    let zeros = vec![0u8; 1 << 20];
    let stored = auto().compressing().put(&zeros).unwrap();
    assert!(stored.len() < 5000);
    assert_eq!(auto().get::<Vec<u8>>(&stored).unwrap(), zeros);
    assert_eq!(
        failure(auto().at_most(10_000).get::<Vec<u8>>(&stored)),
        ErrorKind::Limit
    );
}

#[test]
fn a_compressed_value_of_the_wrong_length_is_damaged() {
    for stated in [0, 99, 101, 400_000_000u32] {
        let mut stored = auto().compressing().put(&"x".repeat(100)).unwrap();
        stored.buffer[..4].copy_from_slice(&stated.to_le_bytes());
        assert_eq!(failure(auto().get::<String>(&stored)), ErrorKind::Damaged);
    }
}
