//! The estimate of a value's memory, against what the allocator gave it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::*;

thread_local! {
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(start, layout) }
    }
}

/// Holds the estimate to within 3 times, for small values and for large.
#[track_caller]
fn assert_close<T: Serialize>(make: impl Fn(u64) -> T) {
    for len in [0, 1, 2, 3, 12, 15, 100, 1000] {
        let before = LIVE_BYTES.get();
        let value = make(len);
        let real = (LIVE_BYTES.get() - before) as u64 + size_of::<T>() as u64;
        let estimate = weigh(&value).unwrap().bytes;
        let is_close = estimate <= 3 * real && real <= 3 * estimate;
        assert!(is_close, "{estimate} for {real} bytes, at {len}");
    }
}

#[derive(Serialize)]
struct Customer {
    id: u32,
    name: String,
    address: Option<Box<Address>>,
    state: State,
}

#[derive(Serialize)]
struct Address {
    lines: Vec<String>,
    position: (f64, f64),
}

#[derive(Serialize)]
#[allow(clippy::large_enum_variant, reason = "that is what is weighed")]
enum State {
    New,
    Scored([u64; 32]),
}

fn customer(n: u64) -> Customer {
    let address = Address {
        lines: vec![n.to_string(); 2],
        position: (0.0, 0.0),
    };
    Customer {
        id: n as u32,
        name: "a name".into(),
        address: (n % 2 == 0).then(|| address.into()),
        state: State::New,
    }
}

#[derive(Serialize)]
struct Tree(Option<(Arc<Tree>, Arc<Tree>)>);

#[derive(Serialize)]
struct Link {
    next: Option<Box<Link>>,
}

#[test]
fn sequences() {
    assert_close(|len| vec![1u64; len as usize]);
    assert_close(|len| vec![1u8; len as usize]);
    assert_close(|len| vec![(1u8, 1u64); len as usize]);
    assert_close(|len| vec![None::<u64>; len as usize]);
    assert_close(|len| vec![String::from("w"); len as usize]);
    assert_close(|len| vec![vec![0.5f32; 3]; len as usize]);
    assert_close(|len| (0..len).collect::<VecDeque<_>>());
    assert_close(|len| "x".repeat(len as usize));
}

#[test]
fn maps_and_sets() {
    assert_close(|len| (0..len).map(|n| (n, n)).collect::<HashMap<_, _>>());
    assert_close(|len| (0..len).map(|n| (n, n)).collect::<BTreeMap<_, _>>());
    assert_close(|len| {
        (0..len)
            .map(|n| (n.to_string(), 1u8))
            .collect::<HashMap<_, _>>()
    });
    assert_close(|len| {
        (0..len)
            .map(|n| (n.to_string(), customer(n)))
            .collect::<BTreeMap<_, _>>()
    });
    assert_close(|len| {
        (0..len)
            .map(|n| (n, Box::new([n; 32])))
            .collect::<HashMap<_, _>>()
    });
    assert_close(|len| (0..len).collect::<HashSet<_>>());
    assert_close(|len| (0..len).map(|n| n.to_string()).collect::<HashSet<_>>());
    assert_close(|len| (0..len).map(|n| n.to_string()).collect::<BTreeSet<_>>());
}

#[test]
fn json() {
    let row = |id| json!({"id": id, "name": "tea", "tags": [true, null]});
    assert_close(|len| (0..len).map(row).collect::<Value>());
    assert_close(|len| (0..len).map(|_| Value::Null).collect::<Value>());
    assert_close(|len| (0..len).map(|n| (n.to_string(), n)).collect::<Value>());
}

#[test]
fn structs_and_enums() {
    assert_close(customer);
    assert_close(|len| (0..len).map(customer).collect::<Vec<_>>());
    assert_close(|len| (0..len + 2).map(|_| State::New).collect::<Vec<_>>());
    assert_close(|len| Box::new(State::Scored([len; 32])));
}

#[test]
fn pointers() {
    assert_close(|len| Arc::new(vec![1u64; len as usize]));
    assert_close(|len| Arc::new(customer(len)));
    assert_close(|len| (0..len).map(Box::new).collect::<Vec<_>>());
    assert_close(|len| (0..len).map(Arc::new).collect::<Vec<_>>());
    assert_close(|len| {
        (0..len)
            .map(|_| Arc::from("x".repeat(99)))
            .collect::<Vec<Arc<str>>>()
    });
    assert_close(|len| (0..len.min(60)).fold(None, |next, _| Some(Box::new(Link { next }))));
}

#[test]
fn what_is_shared_counts_once() {
    let double = |tree: Arc<Tree>, _| Arc::new(Tree(Some((tree.clone(), tree))));
    assert_close(|len| (0..len.min(40)).fold(Arc::new(Tree(None)), double));
    assert_close(|len| vec![Arc::<str>::from("x".repeat(999)); len as usize]);
}

#[test]
fn a_value_too_deep_to_walk_has_no_weight() {
    let mut list = (0..100_000).fold(None, |next, _| Some(Box::new(Link { next })));
    assert!(weigh(&list).is_none());
    // Dropping it whole would overflow the stack.
    while let Some(link) = list {
        list = link.next;
    }
}

#[test]
fn what_arcs_share_counts_once_and_what_they_do_not_counts_each_time() {
    #[derive(serde::Serialize)]
    #[serde(tag = "kind", content = "parts")]
    enum Tagged {
        Page { text: String },
    }
    #[derive(serde::Serialize)]
    #[serde(into = "String")]
    #[derive(Clone)]
    struct Rendered(String);
    impl From<Rendered> for String {
        fn from(it: Rendered) -> Self {
            it.0
        }
    }
    /// Whether ten clones of one value, and ten values, weigh about as much as one.
    fn count_once<T: serde::Serialize + ?Sized>(make: fn(String) -> Arc<T>) -> [bool; 2] {
        let make = |number: u8| make(number.to_string().repeat(10_000));
        let (clones, others) = (vec![make(0); 10], Vec::from_iter((0..10).map(make)));
        [clones, others].map(|all| weigh(&all).unwrap().bytes < 5 * weigh(&make(0)).unwrap().bytes)
    }
    struct Sorted(HashMap<u8, String>);
    impl serde::Serialize for Sorted {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            Vec::from_iter(&self.0).serialize(serializer)
        }
    }
    assert!(!count_once(|text| Arc::new(Sorted(HashMap::from([(1, text)]))))[1]);
    assert_eq!(
        count_once(|text| Arc::new(std::sync::Mutex::new(vec![1_u64; text.len()]))),
        [true, false]
    );
    assert_eq!(
        count_once(|text| Arc::new(text.into_boxed_str())),
        [true, false]
    );
    assert_eq!(count_once::<str>(Arc::from), [true, false]);
    assert_eq!(count_once(|text| Arc::new((1, text))), [true, false]);
    assert_eq!(
        count_once(|text| Arc::new(vec![1.0; text.len()])),
        [true, false]
    );
    assert_eq!(
        count_once(|text| Arc::new(HashMap::from([(1, text)]))),
        [true, false]
    );
    assert_eq!(
        count_once(|text| Arc::new(serde_json::json!({ "a": text }))),
        [true, false]
    );
    assert!(!count_once(|text| Arc::new(Tagged::Page { text }))[1]);
    assert!(!count_once(|text| Arc::new(Rendered(text)))[1]);
}
