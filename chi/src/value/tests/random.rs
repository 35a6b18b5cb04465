//! Seeded trials on values of every shape.

use fastrand::Rng;

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Empty,
    Unit(()),
    Number(i128, u16),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    Set(HashSet<u16>),
    Maybe(Option<Option<Box<Tree>>>),
    List(Vec<Tree>),
    Map(HashMap<i8, Tree>),
    Fork { left: Box<Tree>, right: Box<Tree> },
}

fn tree(rng: &mut Rng, depth: u32) -> Tree {
    let members = 0..rng.usize(..4);
    let branch = |rng: &mut Rng| Box::new(tree(rng, depth - 1));
    match rng.u8(..if depth == 0 { 7 } else { 14 }) {
        0 => Tree::Empty,
        1 => Tree::Unit(()),
        2 => Tree::Number(rng.i128(..) >> rng.u8(..128), rng.u16(..)),
        3 => Tree::Float(rng.f64() * 10f64.powi(rng.i32(-300..300))),
        4 => Tree::Text(members.map(|_| rng.char(..)).collect()),
        5 => Tree::Bytes(vec![rng.u8(..); rng.usize(..100)]),
        6 => Tree::Set(members.map(|_| rng.u16(..)).collect()),
        7 => Tree::Maybe(rng.bool().then_some(None)),
        8 => Tree::Maybe(Some(Some(branch(rng)))),
        9 | 10 => Tree::List(members.map(|_| *branch(rng)).collect()),
        11 => Tree::Map(members.map(|_| (rng.i8(..), *branch(rng))).collect()),
        _ => Tree::Fork {
            left: branch(rng),
            right: branch(rng),
        },
    }
}

#[test]
fn a_hit_equals_what_was_stored() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..300 {
        let value = tree(&mut rng, 4);
        for encoding in [
            auto(),
            auto().unverified(),
            auto().compressing(),
            with("bincode"),
        ] {
            encoding.assert_keeps(&value);
        }
        let has_some_none = format!("{value:?}").contains("Some(None)");
        for encoding in ["msgpack", "json", "backwards"].map(with) {
            let hit = encoding.pass::<Tree>(&value).ok();
            assert_eq!(hit.as_ref(), (!has_some_none).then_some(&value));
        }
    }
}

#[test]
fn a_damaged_payload_is_an_error_or_still_the_value() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..150 {
        let value = tree(&mut rng, 3);
        for encoding in every_serializer().map(Encoding::compressing) {
            let Ok(intact) = encoding.encode(&value) else {
                continue;
            };
            for _ in 0..8 {
                let mut damaged = intact.clone();
                damaged.buffer[rng.usize(..intact.len())] = rng.u8(..);
                if let Ok(hit) = encoding.get::<Tree>(&damaged) {
                    assert_eq!(hit, value);
                }
            }
        }
    }
}

#[test]
fn message_pack_is_written_as_rmp_serde_writes_it() {
    #[derive(Serialize)]
    struct Unit;
    #[derive(Serialize)]
    #[serde(rename = "_ExtStruct")]
    struct Extension((i8, std::ffi::CString));
    #[derive(Serialize)]
    struct Unsized<'a> {
        #[serde(flatten)]
        map: &'a BTreeMap<String, (Unit, char, f32)>,
        #[serde(serialize_with = "uncounted")]
        list: &'a [i64],
    }
    fn uncounted<S: serde::Serializer>(list: &[i64], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(list.iter().filter(|_| true))
    }
    let mut rng = Rng::with_seed(4);
    for len in (0..40).chain([255, 256, 70_000]) {
        let text = "a".repeat(len);
        let map = &(0..len % 300)
            .map(|at| (at.to_string(), (Unit, 'é', 0.5)))
            .collect();
        let list = &Vec::from_iter((0..len).map(|_| rng.i64(..) >> rng.u8(..64)));
        let extension = Extension((-3, std::ffi::CString::new(text.clone()).unwrap()));
        let address = std::net::Ipv4Addr::LOCALHOST;
        let value = (
            tree(&mut rng, 3),
            text,
            Unsized { map, list },
            extension,
            address,
        );
        let Ok(encoded) = with("msgpack").unverified().put(&value) else {
            assert!(format!("{:?}", value.0).contains("Some(None)"));
            continue;
        };
        let mut expected = Vec::new();
        let writer = rmp_serde::Serializer::new(&mut expected).with_struct_map();
        value.serialize(&mut writer.with_human_readable()).unwrap();
        assert!(encoded.payload() == expected, "{len}");
    }
}
