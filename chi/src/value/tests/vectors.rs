//! Vectors of numbers, which are stored as their bytes.

use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;

use super::results::Stored;
use super::*;
use crate::value::codec::MANY_BYTES;

const LEN: usize = 300;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Model<T> {
    name: String,
    weights: T,
}

fn model<T>(weights: T) -> Model<T> {
    let name = "small".into();
    Model { name, weights }
}

fn floats(len: usize) -> Vec<f32> {
    (0..len).map(|at| at as f32 / 3.0).collect()
}

/// It comes back as a value and as a result, in both ways. Returns what was stored.
#[track_caller]
fn assert_is_packed<T: Stored + PartialEq>(value: &T) -> Encoded {
    for encoding in [auto(), auto().unverified(), auto().compressing()] {
        assert!(encoding.pass::<T>(value).unwrap() == *value);
        assert!(encoding.hits::<T>(&encoding.put_result(value)));
    }
    let mut encoded = auto().put(value).unwrap();
    encoded.digest = Some(0);
    assert!(
        auto().get::<T>(&encoded).is_ok(),
        "the quick digest did not do"
    );
    let encoded = auto().unverified().put(value).unwrap();
    assert_eq!(encoded.format, Format::MessagePackWithVectors);
    encoded
}

#[test]
fn its_bytes_never_change() {
    let value = (vec![[1.0f32, -0.0]; 128], vec![-129i64; 16], vec![7u16; 15]);
    let expected = [
        &[0x93, 0xc8, 4, 1, 0x2b, 2][..],
        &[0, 0, 0x80, 0x3f, 0, 0, 0, 0x80].repeat(128),
        &[0xc7, 33, 0x19, 0],
        &[0x7f, 0xff].repeat(16),
        &[0x9f],
        &[7; 15],
    ];
    assert_eq!(assert_is_packed(&value).payload(), expected.concat());
}

#[test]
fn integers_take_the_least_width_that_holds_them_all() {
    macro_rules! check {
        ($($Integer:ty)*) => {$(
            for width in [1, 2, 4, 8, 16].into_iter().filter(|&it| it <= size_of::<$Integer>()) {
                let unused = 8 * (size_of::<$Integer>() - width);
                for edge in [<$Integer>::MIN >> unused, <$Integer>::MAX >> unused] {
                    let beyond = if edge > 0 { edge.checked_add(1) } else { edge.checked_sub(1) };
                    for (last, width) in [(Some(edge), width), (beyond, 2 * width)] {
                        let Some(last) = last.filter(|_| edge != 0) else { continue };
                        let numbers = [vec![edge; LEN], vec![last]].concat();
                        let encoded = assert_is_packed(&numbers);
                        assert_eq!(encoded.len(), 5 + width * numbers.len(), "{last}");
                    }
                }
            }
        )*};
    }
    check!(u16 u32 u64 u128 i8 i16 i32 i64 i128);
    #[cfg(target_pointer_width = "64")]
    check!(usize isize);
}

#[test]
fn floats_come_back_bit_for_bit() {
    let mut rng = Rng::with_seed(6);
    // Zeros, infinities and NaNs with payloads, quiet and signalling, of both signs.
    let edges = [0, 0x7f80_0000, 0x7f80_0001, 0x7fc1_2345].map(|it: u32| [it, it | 1 << 31]);
    let narrow = [edges.concat(), (0..LEN).map(|_| rng.u32(..)).collect()].concat();
    let wide = Vec::from_iter((0..LEN).map(|at| rng.u64(..) | (at as u64 % 2 * 0x7ff) << 52));
    let value = (
        Vec::from_iter(narrow.iter().copied().map(f32::from_bits)),
        Vec::from_iter(wide.iter().copied().map(f64::from_bits)),
    );
    let encoded = auto().put(&value).unwrap();
    let whole: (Vec<f32>, Vec<f64>) = auto().get(&encoded).unwrap();
    // A list takes them one by one.
    type List<T> = std::collections::LinkedList<T>;
    let each: (List<f32>, List<f64>) = auto().get(&encoded).unwrap();
    for (floats, doubles) in [whole, (Vec::from_iter(each.0), Vec::from_iter(each.1))] {
        assert_eq!(Vec::from_iter(floats.iter().map(|it| it.to_bits())), narrow);
        assert_eq!(Vec::from_iter(doubles.iter().map(|it| it.to_bits())), wide);
    }
}

#[test]
fn it_is_packed_wherever_it_stands() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Wrapper(Vec<f32>);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Loose {
        Text(String),
        Numbers(Vec<f32>),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        model: Model<Vec<f32>>,
    }
    // A large result has its shape found in another way.
    for len in [LEN, MANY_BYTES / 4] {
        let numbers = || floats(len);
        let mut ring = VecDeque::from(numbers());
        ring.rotate_left(7);
        assert_is_packed(&ring);
        assert_is_packed(&model((Some(Wrapper(numbers())), Wrapper(numbers()))));
        assert_is_packed(&model(vec![numbers(), Vec::new(), floats(3), floats(20)]));
        assert_is_packed(&(Box::<[_]>::from(numbers()), Arc::<[_]>::from(numbers())));
        assert_is_packed(&BTreeMap::from([(1, Ok(numbers())), (2, Err(()))]));
        assert_is_packed(&model(vec![[1.5f32, 2.5, 3.5]; len]));
        assert_is_packed(&[Loose::Numbers(numbers()), Loose::Text("a".into())]);
        let model = model(numbers());
        assert_is_packed(&Flat { model });
        let bytes = (vec![200u8; 20], vec![200u8; 3], VecDeque::from([9u8; 20]));
        assert_is_packed(&(numbers(), bytes, c"text".to_owned(), u128::MAX));
    }
}

#[test]
fn a_small_value_keeps_a_format_that_earlier_releases_read() {
    let format = |encoded: Result<Encoded>| encoded.unwrap().format;
    assert_eq!(format(auto().put(&floats(255))), Format::MessagePack);
    let short = vec![floats(15); 100];
    assert_eq!(format(auto().put(&short)), Format::MessagePack);
    let bytes = |len| auto().put(&model(vec![200u8; len]));
    assert_eq!(format(bytes(MANY_BYTES - 1)), Format::DenseMessagePack);
    assert_is_packed(&model(vec![200u8; MANY_BYTES]));
}

#[test]
fn other_serializers_see_a_sequence() {
    let value = model((floats(LEN), vec![[-1i16, 2]; LEN], vec![u128::MAX; LEN]));
    for encoding in &every_serializer()[1..] {
        let encoded = encoding.put_result(&value);
        assert_ne!(encoded.format, Format::MessagePackWithVectors);
        assert_eq!(encoded.digest, auto().put_result(&value).digest);
        encoding.assert_keeps(&value);
    }
}

#[test]
fn it_reads_as_any_type_that_holds_the_same_numbers() {
    let numbers = Vec::from_iter(0..LEN as u32);
    let wider = auto().pass::<Vec<i64>>(&numbers).unwrap();
    assert_eq!(wider, Vec::from_iter(0..LEN as i64));
    assert_eq!(failure(auto().pass::<Vec<u8>>(&numbers)), ErrorKind::Decode);
    let pairs = auto().pass::<Vec<(u8, u64)>>(&vec![[1u16, 2]; LEN]);
    assert_eq!(pairs.unwrap(), [(1, 2); LEN]);
    let rounded = auto().pass::<Vec<f32>>(&vec![0.1f64; LEN]);
    assert_eq!(failure(rounded), ErrorKind::Decode);

    let unverified = auto().unverified();
    let shorter = unverified.pass::<[u32; 32]>(&numbers);
    assert_eq!(failure(shorter), ErrorKind::Decode);
    let shorter = unverified.pass::<Vec<[u16; 2]>>(&vec![[1u16; 3]; LEN]);
    assert_eq!(failure(shorter), ErrorKind::Decode);
}

#[test]
fn it_shows_as_json() {
    let value = model((vec![0.5f32; LEN], vec![[-1i64, 1 << 40]; 8]));
    let encoded = auto().put(&value).unwrap();
    assert_eq!(auto().to_json(&encoded).unwrap(), json!(value));
    assert_eq!(auto().get::<Value>(&encoded).unwrap(), json!(value));
    let wide = auto().put(&vec![i128::MIN; LEN]).unwrap();
    assert_eq!(auto().to_json(&wide).unwrap()[0], i128::MIN.to_string());
}

#[test]
fn a_result_of_another_shape_is_a_miss_at_any_size() {
    mod wider {
        #[derive(Debug, serde::Serialize, serde::Deserialize)]
        pub(super) struct Model {
            name: String,
            weights: Vec<f32>,
            #[serde(skip_serializing_if = "Option::is_none")]
            bias: Option<f32>,
        }
    }
    for len in [LEN, MANY_BYTES / 4] {
        let encoded = auto().put_result(&model(floats(len)));
        assert!(!auto().hits::<Model<Vec<f64>>>(&encoded));
        assert!(!auto().hits::<wider::Model>(&encoded));
        assert!(!auto().hits::<Vec<f64>>(&auto().put_result(&floats(len))));
        let encoded = auto().put_result(&(vec![1u32; len], vec![1u64; len]));
        assert!(!auto().hits::<(Vec<u64>, Vec<u32>)>(&encoded));
    }
}

#[test]
fn a_type_that_checks_its_vector_is_given_all_of_it() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(try_from = "(usize, Vec<f32>)")]
    struct Counted(usize, Vec<f32>);

    impl TryFrom<(usize, Vec<f32>)> for Counted {
        type Error = &'static str;

        fn try_from((len, all): (usize, Vec<f32>)) -> Result<Self, &'static str> {
            (all == floats(len))
                .then_some(Self(len, all))
                .ok_or("other")
        }
    }
    let value = Counted(MANY_BYTES, floats(MANY_BYTES));
    let (result, shapeless) = (auto().put_result(&value), auto().put(&value).unwrap());
    assert!(auto().hits::<Counted>(&result) && result.payload() != shapeless.payload());
}

#[test]
fn the_limit_on_size_counts_its_bytes() {
    let (value, size) = (floats(10_000), 40_005);
    auto().at_most(size).assert_keeps(&value);
    let refused = auto().at_most(size - 1).put(&value);
    assert_eq!(failure(refused), ErrorKind::Limit);
}

#[test]
fn a_result_hits_in_whatever_order_it_serializes() {
    type Column = (Vec<f32>, Option<u8>);
    /// Each conversion makes a map with an order of its own.
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(into = "HashMap<u8, Column>", from = "HashMap<u8, Column>")]
    struct Table(BTreeMap<u8, Column>);

    impl From<Table> for HashMap<u8, Column> {
        fn from(table: Table) -> Self {
            table.0.into_iter().collect()
        }
    }
    impl From<HashMap<u8, Column>> for Table {
        fn from(columns: HashMap<u8, Column>) -> Self {
            Self(columns.into_iter().collect())
        }
    }
    let len = |at: u8| {
        if at == 0 {
            MANY_BYTES / 4
        } else {
            3 * at as usize
        }
    };
    let table = Table(
        (0..12)
            .map(|at| (at, (floats(len(at)), at.checked_sub(8))))
            .collect(),
    );
    for encoded in [
        auto().encode_result(&table),
        auto().encode_result_erased(&table),
    ] {
        assert!(auto().hits::<Table>(&encoded.unwrap()));
    }
}

#[test]
fn one_wide_integer_does_not_multiply_its_size() {
    let mut numbers = Vec::from_iter((0..200_000u64).map(|at| at % 100));
    assert_eq!(assert_is_packed(&numbers).len(), 200_007);
    numbers[7] = u64::MAX;
    assert_eq!(auto().unverified().put(&numbers).unwrap().len(), 200_013);
    auto().assert_keeps(&numbers);
}

#[test]
fn packing_takes_no_value_past_a_limit() {
    // Three of them take 7 bytes in MessagePack, and 12 in a vector.
    let numbers =
        |len: i32| Vec::from_iter((0..len).map(|at| [-32, 40_000, -129][at as usize % 3]));
    assert_eq!(assert_is_packed(&numbers(3_000)).len(), 12_005);
    for limit in [7_003, 12_004] {
        auto().at_most(limit).assert_keeps(&numbers(3_000));
    }
    // memcached takes a megabyte.
    let encoded = auto().unverified().put(&numbers(300_000));
    assert_eq!(encoded.unwrap().len(), 700_005);
}

#[test]
fn a_malformed_vector_is_an_error() {
    let read = |payload: &[u8]| {
        let encoded = forged(Format::MessagePackWithVectors, payload);
        assert!(auto().to_json(&encoded).is_err(), "{payload:x?}");
        failure(auto().get::<Vec<u16>>(&encoded))
    };
    for payload in [
        // No data, no numbers, and half a number.
        &[0xc7, 0, 0x12][..],
        &[0xd4, 0x12, 0],
        &[0xd5, 0x12, 0, 1],
        // Wider than its type, a narrow float, and half an array.
        &[0xc7, 5, 0x22, 0, 1, 0, 0, 0],
        &[0xc7, 3, 0x1b, 0, 1, 0],
        &[0xc7, 3, 0x12, 2, 1, 0],
        // No type, and no width.
        &[0xc7, 3, 0x10, 0, 1, 0],
        &[0xc7, 3, 0x1d, 0, 1, 0],
        &[0xc7, 3, 0xf2, 0, 1, 0],
        // One that is set aside, and one that claims 4 GB.
        &[0xc7, 5, 0x72, 0, 0, 0, 0, 0],
        &[0xc9, 0xff, 0xff, 0xff, 0xff, 0x02, 0, 1],
    ] {
        assert_eq!(read(payload), ErrorKind::Decode);
    }
}

#[test]
fn a_damaged_payload_is_an_error_or_still_the_value() {
    type Three = Model<(Vec<f32>, Vec<[i64; 2]>, VecDeque<u16>)>;
    let value: Three = model((floats(20), vec![[-1, 2]; 8], [300; 230].into()));
    let (intact, mut rng) = (auto().put(&value).unwrap(), Rng::with_seed(7));
    for at in (0..200).chain(intact.len() - 10..intact.len()) {
        for _ in 0..4 {
            let mut damaged = intact.clone();
            damaged.buffer[at] = rng.u8(..);
            _ = auto().to_json(&damaged);
            assert!(
                auto()
                    .get::<Three>(&damaged)
                    .ok()
                    .is_none_or(|it| it == value)
            );
        }
    }
}
