//! A large result of numbers takes twice its size in memory, and once on disk.

use serde::de::DeserializeOwned;

use crate::allocation::with_peak;
use crate::stage::*;

const SIZE: usize = 2 << 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Model<T> {
    name: String,
    weights: T,
}

fn model<T>(weights: T) -> Model<T> {
    let name = "large".into();
    Model { name, weights }
}

fn filled<T: Clone>(member: T) -> Vec<T> {
    vec![member; SIZE / size_of::<T>()]
}

trait Stored: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static> Stored for T {}

#[cached(skip(make))]
fn shared_code<T: Stored>(make: fn() -> T) -> T {
    ran(make())
}

#[cached(skip(make), storage = "file")]
fn own_code<T: Stored>(make: fn() -> T) -> T {
    ran(make())
}

#[track_caller]
fn check<T: Stored>(make: fn() -> T) {
    let on_disk = || -> u64 { files().iter().map(|it| it.metadata().unwrap().len()).sum() };
    for function in [shared_code, own_code] {
        let (disk_before, runs_before) = (on_disk(), runs());
        for call in ["miss", "hit"] {
            let (value, peak) = with_peak(|| function(make));
            let peak = peak as f64 / SIZE as f64;
            assert!(value == make() && peak <= 2.2, "{peak} on a {call}");
        }
        let disk = (on_disk() - disk_before) as f64 / SIZE as f64;
        assert!(disk < 1.01, "{disk} on disk");
        assert_eq!(runs(), runs_before + 1);
    }
}

#[test]
fn a_vector_of_any_type() {
    on(&["file"], || {
        check(|| filled(0.1f32));
        check(|| filled(0.1f64));
        check(|| filled(u8::MAX));
        check(|| filled(i16::MIN));
        check(|| filled(u32::MAX));
        check(|| filled(i64::MIN));
        check(|| filled(u128::MAX));
        check(|| filled(7u64));
    });
}

#[test]
fn zeros_and_small_integers() {
    on(&["file"], || {
        check(|| filled(0u32));
        check(|| filled(0f32));
        // One number needs a second byte, which doubles the payload.
        check(|| Vec::from_iter((0..SIZE / 8).map(|at| if at == 7 { 300i64 } else { 0 })));
    });
}

#[test]
fn vectors_inside_other_values() {
    on(&["file"], || {
        check(|| model(filled(0.1f32)));
        check(|| model(filled(u8::MAX)));
        check(|| filled([0.1f64; 3]));
        check(|| vec![vec![0.1f32; 384]; SIZE / 4 / 384]);
        check(|| vec![model(vec![u64::MAX; 1024]); SIZE / 8 / 1024]);
    });
}

#[test]
fn it_works_with_other_options_on_every_store() {
    #[cached(compress_threshold = 100, num_uses = 2)]
    fn f() -> Model<Vec<f32>> {
        ran(model((0..20_000).map(|at| (at as f32).sin()).collect()))
    }
    #[cached(num_uses = 2)]
    fn g() -> Model<Vec<f32>> {
        ran(model(vec![0.1; 20_000]))
    }
    on(&["memory", "file", "layered"], || {
        assert!(f() == f() && g() == g() && runs() == 2);
        assert!(f() == f() && g() == g() && runs() == 4);
    });
}

#[test]
fn verifying_finds_one_number_that_differs() {
    #[cached]
    fn f(is_steady: bool) -> Vec<f32> {
        let last = if is_steady || !is_peer() { 0.0 } else { -0.0 };
        [vec![0.1; 20_000], vec![last]].concat()
    }
    let obey = |order: &str| {
        let last = f(order == "steady").pop().unwrap();
        format!("{last:?}, {} faults", faults().len())
    };
    with_peers(&["file"], obey, || {
        _ = (f(true), f(false));
        let mut peer = Peer::with(&[("CHI_VERIFY", "1")]);
        assert_eq!(peer.ask("steady"), "0.0, 0 faults");
        assert_eq!(peer.ask("unsteady"), "-0.0, 1 faults");
    });
}
