//! A function's own use of its table.

use super::*;

struct Function(Arc<Store>, TableHandle<Number>);

impl Function {
    fn new() -> Self {
        let memory = Arc::new(Store::new());
        let table = memory.function();
        Self(memory, table)
    }

    fn hit(&self, n: u64) -> Option<(u64, Validity)> {
        let read = |value: InlineRef<'_, _>| value.get().map(|Bits(n)| n);
        let (value, validity) =
            self.1
                .read(&self.1.hash(key(n).as_ref()), |_| Some(()), read, |_| ())?;
        Some((
            value,
            validity.map_or(Validity::Always, |(until, ())| Validity::Until(until)),
        ))
    }

    fn mark(&self, n: u64, id: u64) -> Option<Mark> {
        let (key, mut mark) = (key(n), None);
        let key = self.1.hash(key.as_ref());
        let read = |_: InlineRef<'_, _>| Some(());
        self.1
            .read(&key, |_| Some(()), read, |place| mark = place.mark(id));
        mark
    }

    fn fill(&self, mark: Mark, value: u64) -> bool {
        let row = PackedRow::new(&ROW, Some(Validity::Always));
        matches!(self.1.fill(mark, &row, &BitsRef::of(&value)), Ok(Some(_)))
    }

    /// The flight is the id of the computation that it was made for.
    fn share(&self, n: u64) -> u64 {
        self.0
            .with_flight(&key(n), 99, |id| id.unwrap_or(0), |flight| *flight)
    }

    fn revoke(&self, n: u64) -> Option<u64> {
        self.0.unmark_if(&key(n), |flight| flight.is_none())?
    }
}

#[test]
fn a_key_has_one_mark_until_that_is_filled_or_given_up() {
    let function = Function::new();
    for n in 0..4 {
        let first = function.mark(n, 1).unwrap();
        assert!(function.mark(n, 2).is_none() && function.0.hit(n).is_none());
        assert_eq!(function.1.unmark(first), Some((key(n), None)));
        assert!(function.fill(function.mark(n, 3).unwrap(), 8));
        assert_eq!(function.hit(n), Some((8, Validity::Always)));
    }
    function.0.check();
}

#[test]
fn a_revoked_mark_has_no_hold_on_a_later_computation_of_its_key() {
    let function = Function::new();
    let revoked = function.mark(1, 1).unwrap();
    assert_eq!(function.revoke(1), None);
    let later = function.mark(1, 2).unwrap();
    assert!(!function.fill(revoked, 10));
    assert_eq!(function.share(1), 2);
    assert_eq!(function.1.unmark(revoked), None);
    assert_eq!(function.1.unmark(later), Some((key(1), Some(2))));
    assert_eq!(function.0.hit(1), None);
}

#[test]
fn a_mark_with_a_flight_is_left_to_that() {
    let function = Function::new();
    let (shared, alone) = (function.mark(1, 1).unwrap(), function.mark(10, 2).unwrap());
    let elsewhere = function.mark(2, 3).unwrap();
    assert_eq!((function.share(1), function.revoke(1)), (1, Some(1)));
    assert_eq!(function.0.unmark_all(b"1"), [1]);
    assert!(!function.fill(shared, 0) && !function.fill(alone, 0) && function.fill(elsewhere, 0));
    assert!(function.mark(1, 4).is_none());
    function.0.unmark_if(&key(1), |_| true);
    assert!(function.mark(1, 5).is_some());
}

#[test]
fn marks_keep_their_keys_while_others_come_and_go() {
    let function = Function::new();
    let marks: Vec<_> = (0..200).map(|n| function.mark(n, n).unwrap()).collect();
    for n in 200..30_000 {
        assert!(function.fill(function.mark(n, n).unwrap(), n));
        function.0.remove(&key(n));
    }
    assert!((0..).zip(marks).all(|(n, mark)| function.fill(mark, n)));
    assert!((0..200).all(|n| function.0.hit(n) == Some(n)));
    function.0.check();
}

#[test]
fn a_verdict_is_remembered_until_the_entry_changes() {
    let function = Function::new();
    let validity = Validity::Until(seconds(5));
    let remember = |is_same| {
        function
            .1
            .remember(key(0).as_ref(), validity, |_, _| is_same)
    };
    function.0.set(0, 2, ROW);
    remember(false);
    assert_eq!(function.hit(0), None);
    remember(true);
    assert_eq!(function.hit(0), Some((2, validity)));
    function
        .0
        .edit(&key(0), |_| RowEdit::Retime(ROW.timed(0, 1, 1)));
    assert_eq!(function.hit(0), None);
    remember(true);
    function.0.set(0, 4, ROW);
    assert_eq!((function.hit(0), function.0.hit(0)), (None, Some(4)));
}
