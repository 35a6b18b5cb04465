use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::fmt::Debug;

use fastrand::Rng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::*;
use crate::base::ErrorKind;
use crate::entry::PolicyData;
use crate::value::{Codec, Encoding};

const MILLI: u64 = 1_000_000;

fn text(text: &str) -> Encoded {
    Encoding::default().encode(text).unwrap()
}

fn stored(meta: Meta) -> Meta {
    read_meta(&pack(&meta, &text(""))).unwrap()
}

#[track_caller]
fn fault(bytes: &[u8]) -> String {
    let error = unpack(bytes.to_vec()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert_eq!(read_meta(bytes).unwrap_err().to_string(), error.to_string());
    error.to_string()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_header_bytes_never_change() {
    let meta = Meta {
        created_at: Timestamp(0x0102_0304_0506_0708),
        expires_at: Timestamp(0x1112_1314_1516_1718),
        ends_at: Timestamp(0x0102_0304_0506_0708 + 0x4142 * MILLI),
        uses_left: Some(0x3132),
        variance: Variance(20),
        fingerprint: 0x2122_2324_2526_2728,
        dirty: true,
        ..Meta::new(Timestamp(0))
    };
    let golden = "c1 01 80 14 a2677188 0807060504030201 1817161514131211 2827262524232221 \
                  00000000 323100000000 424100000000 6869";
    assert_eq!(hex(&pack(&meta, &text("hi"))), golden.replace(' ', ""));
}

/// The flags, digest and payload of the entry for `value`, which must read back.
#[track_caller]
fn value_bytes<T>(encoding: Encoding, value: T) -> String
where
    T: Serialize + DeserializeOwned + PartialEq + Debug,
{
    let bytes = pack(&Meta::new(Timestamp(0)), &encoding.encode(&value).unwrap());
    let parts = [&bytes[FLAGS..=FLAGS], &bytes[DIGEST], &bytes[HEADER_LEN..]].map(hex);
    let (_, encoded) = unpack(bytes).unwrap();
    assert_eq!(encoding.decode::<T>(Cow::Owned(encoded)).unwrap(), value);
    parts.join(" ")
}

#[test]
fn the_value_bytes_never_change() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Point {
        x: u16,
        y: i8,
    }
    let point = || Point { x: 300, y: -1 };
    let auto = Encoding::default;
    let with = |serializer| Encoding {
        serializer,
        ..auto()
    };
    let unverified = Encoding {
        verify: false,
        ..auto()
    };
    let compressing = Encoding {
        compress_threshold: Some(0),
        ..auto()
    };
    let all_kinds = (
        (
            true,
            0.5f32,
            'c',
            u128::MAX,
            None::<u8>,
            Some(String::new()),
        ),
        (
            Ok::<_, ()>(()),
            vec![1u8],
            HashSet::from([2]),
            BTreeMap::from([(3, 4)]),
        ),
    );

    let entries = [
        value_bytes(auto(), vec![1u8, 255]),
        value_bytes(auto(), point()),
        value_bytes(unverified, point()),
        value_bytes(with(Codec::Bincode), point()),
        value_bytes(with(Codec::Json), point()),
        value_bytes(auto(), Some(())),
        value_bytes(compressing, "a".repeat(40)),
        value_bytes(auto(), all_kinds),
    ];
    let golden = [
        "01 00000000 01ff",
        "42 82c61299 82a178cd012ca179ff674f05b5",
        "02 00000000 82a178cd012ca179ff",
        "43 82c61299 fb2c01ff674f05b5",
        "44 82c61299 7b2278223a3330302c2279223a2d317d674f05b5",
        "43 7c8714fc 01be97c6a2",
        "20 00000000 280000001f6101000e60616161616161",
        "42 7a18850a 9296c3ca3f000000a163c410ffffffffffffffffffffffffffffffff\
         c0a09481a24f6bc091019102810304757e98f7",
    ];
    assert_eq!(entries, golden);
}

#[test]
fn any_entry_unpacks_to_what_was_packed() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..500 {
        let created_at = rng.u64(..1 << 63);
        let mut meta = Meta {
            created_at: Timestamp(created_at),
            expires_at: Timestamp(rng.u64(..)),
            ends_at: Timestamp(created_at + rng.u64(..1 << 43) * MILLI),
            uses_left: rng.bool().then(|| rng.u64(..1 << 47)),
            variance: Variance(rng.u8(..=200)),
            fingerprint: rng.u64(..),
            dirty: rng.bool(),
            ..Meta::new(Timestamp(0))
        };
        if rng.bool() {
            meta.ends_at = Timestamp::NEVER;
        }
        if rng.bool() && (meta.ends_at.is_never() || meta.uses_left.is_none()) {
            meta.receipt = Receipt::new(Duration::from_nanos(rng.u64(..)), Some(rng.u64(..)));
        }
        let encoding = Encoding {
            verify: rng.bool(),
            compress_threshold: rng.bool().then_some(0),
            ..Encoding::default()
        };
        let value = vec![rng.i64(..); rng.usize(..40)];
        let encoded = encoding.encode(&value).unwrap();

        let bytes = pack(&meta, &encoded);
        assert_eq!(bytes.len(), HEADER_LEN + encoded.len());
        let (read, encoded) = unpack(bytes.clone()).unwrap();
        assert_eq!(read, meta);
        assert_eq!(pack(&read, &encoded), bytes);
        assert_eq!(
            encoding.decode::<Vec<i64>>(Cow::Owned(encoded)).unwrap(),
            value
        );
    }
}

#[test]
fn unpacking_keeps_the_buffer() {
    let bytes = pack(&Meta::new(Timestamp(0)), &text("hi"));
    let payload = bytes[HEADER_LEN..].as_ptr();
    let (_, encoded) = unpack(bytes).unwrap();
    assert_eq!(encoded.payload().as_ptr(), payload);
}

#[test]
fn the_end_rounds_down_to_a_millisecond_but_not_below_creation() {
    let end = |ends_at| {
        stored(Meta {
            ends_at,
            ..Meta::new(Timestamp(5))
        })
        .ends_at
    };
    assert_eq!(end(Timestamp(5 + 2 * MILLI - 1)), Timestamp(5 + MILLI));
    assert_eq!(end(Timestamp(0)), Timestamp(5));
    assert_eq!(end(Timestamp::NEVER), Timestamp::NEVER);
    assert!(!end(Timestamp(u64::MAX - 1)).is_never());
}

#[test]
fn a_huge_use_count_saturates_and_stays_a_count() {
    let uses = |uses_left| {
        stored(Meta {
            uses_left,
            ..Meta::new(Timestamp(0))
        })
        .uses_left
    };
    assert_eq!(uses(Some(0)), Some(0));
    assert_eq!(uses(Some(u64::MAX)), Some(Meta::MAX_USES));
    assert_eq!(uses(None), None);
}

#[test]
fn every_flipped_bit_and_every_truncation_is_damage() {
    for len in [0, 9, 300] {
        let bytes = pack(&Meta::new(Timestamp(1)), &text(&"x".repeat(len)));
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unpack(flipped).unwrap_err().kind(), ErrorKind::Damaged);
        }
        for len in 0..bytes.len() {
            assert!(fault(&bytes[..len]).contains("truncated"));
        }
        assert!(fault(&[&bytes[..], &[0]].concat()).contains("checksum"));
    }
}

#[test]
fn the_error_says_what_is_wrong() {
    assert_eq!(fault(b""), "the entry is truncated to 0 bytes");
    assert_eq!(
        fault(b"some other file"),
        "the stored bytes are not an entry"
    );
    assert_eq!(fault(&[0; 100]), "the stored bytes are not an entry");
    assert_eq!(
        fault(b"\xc1\x05"),
        "the entry has the unknown version 5; this release reads 1 to 4"
    );
}

#[test]
fn a_codec_from_a_later_release_is_damage() {
    let mut bytes = pack(&Meta::new(Timestamp(0)), &text("hi"));
    bytes[FLAGS] = 9;
    let checksum = checksum(&bytes);
    put(&mut bytes, CHECKSUM, checksum);
    assert_eq!(
        unpack(bytes).unwrap_err().to_string(),
        "the entry has the unknown codec 9"
    );
}

#[test]
fn the_bytes_of_the_extras_never_change() {
    let data = PolicyData::encode(&"x").unwrap();
    let (inputs, policy_data) = (Some(&[0xaa, 0xbb][..]), Some(data.as_bytes()));
    for (inputs, policy_data, versions, golden) in [
        (inputs, None, None, "02 02000000aabb6869"),
        (
            None,
            policy_data,
            None,
            "03 00000000060000000000000000786869",
        ),
        (
            inputs,
            policy_data,
            None,
            "03 02000000aabb060000000000000000786869",
        ),
        (
            inputs,
            None,
            Some(&[0xcc][..]),
            "04 02000000aabb0000000001000000cc6869",
        ),
    ] {
        let extras = Extras {
            inputs,
            policy_data,
            versions,
        };
        let bytes = pack_with(&Meta::new(Timestamp(0)), extras, &text("hi"));
        let parts = [&bytes[VERSION..=VERSION], &bytes[HEADER_LEN..]];
        assert_eq!(parts.map(hex).join(" "), golden);
        let (_, value) = unpack(bytes).unwrap();
        assert_eq!(Extras::before(&value), Some(extras));
        assert_eq!(value.payload(), b"hi");
    }
}

#[test]
fn extras_that_end_early_are_damage_even_under_a_right_checksum() {
    let extras = Extras {
        inputs: Some(b"inputs"),
        policy_data: Some(b"data"),
        versions: Some(b"versions"),
    };
    let bytes = pack_with(&Meta::new(Timestamp(0)), extras, &text(""));
    for len in HEADER_LEN..bytes.len() {
        let error = unpack_proven(bytes[..len].to_vec()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged);
    }
}

#[test]
fn a_policys_data_that_no_release_writes_is_damage() {
    let too_long = [0; 5 + 4097];
    for bytes in [&[][..], &[0; 4], &[5; 5], &[9; 5], &[0x22; 5], &too_long] {
        let error = PolicyData::from_bytes(bytes).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged);
    }
    assert!(PolicyData::from_bytes(&too_long[1..]).is_ok());
}
