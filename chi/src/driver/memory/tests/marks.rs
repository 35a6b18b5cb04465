use super::*;

struct Function {
    memory: Arc<Store>,
    table: TableHandle<Number>,
    key: Packed,
}

impl Function {
    fn new() -> Self {
        let (memory, scope) = (Arc::new(Store::new()), Scope::intern(b"f"));
        let inline = InlineType::of(Number);
        Self {
            table: TableHandle::new(
                &memory,
                scope,
                Specialty {
                    inline,
                    usual: 0,
                    row: Some(ROW),
                },
            ),
            key: Packed::new(scope, b"key"),
            memory,
        }
    }

    fn mark(&self) -> Option<Mark> {
        self.table.lock(self.key.as_ref()).mark(7)
    }

    fn fill(&self, mark: Mark) -> bool {
        (self.table).fill(
            mark,
            &ROW,
            Incoming::Native(&5_u64),
            &mut Written::new(true),
            || (),
        )
    }

    fn value(&self) -> Option<Number> {
        self.memory.get(&self.key, true).map(|(_, value)| value)
    }

    fn is_empty(&self) -> bool {
        (self.memory.shards()).all(|(table, id)| table.lock(id).slots.is_empty())
    }
}

#[test]
fn a_mark_is_no_entry_and_admits_no_second_one() {
    let f = Function::new();
    let mark = f.mark().unwrap();
    assert!(f.mark().is_none() && f.value().is_none() && f.memory.keys().is_empty());
    assert!(f.fill(mark));
    assert_eq!(f.value(), Some(Number(5)));
}

#[test]
fn a_revoked_mark_cannot_be_filled_and_leaves_nothing_behind() {
    for revoke in [
        |f: &Function| f.memory.revoke(&f.key),
        |f: &Function| f.memory.revoke_all(b"f"),
    ] {
        let f = Function::new();
        let mark = f.mark().unwrap();
        revoke(&f);
        f.memory.clear(b"");
        assert!(!f.fill(mark) && f.table.unmark(mark).is_none() && f.is_empty());
    }
}

#[test]
fn a_shared_key_is_left_to_whoever_shared_it() {
    let f = Function::new();
    let mark = f.mark().unwrap();
    assert_eq!(f.memory.share(&f.key), Some(7));
    assert!(!f.fill(mark));
    assert_eq!(f.table.unmark(mark), Some(f.key.clone()));
    assert!(f.mark().is_none());
    f.memory.unshare(&f.key);
    assert!(f.is_empty() && f.mark().is_some());
}

#[test]
fn hits_stop_taking_the_lock_until_the_next_write() {
    let f = Function::new();
    crate::base::lane::acquire();
    let unlocked = || {
        (f.table).try_read(f.key.as_ref(), |entry| match entry.value()? {
            ValueRef::Inline(cell) => cell.get::<u64>().copied(),
            ValueRef::Boxed(_) => None,
        })
    };
    f.fill(f.mark().unwrap());
    assert_eq!(unlocked(), None);
    (0..=lock::HITS_BEFORE_BIAS).for_each(|_| _ = f.value());
    assert_eq!(unlocked(), Some(5));
    f.memory.insert(&f.key, &ROW, &Number(6), Timestamp(0));
    assert_eq!((unlocked(), f.value()), (None, Some(Number(6))));
}

#[test]
fn an_update_notices_another_inline_value_with_the_same_row() {
    let (function, mut seen) = (Function::new(), Vec::new());
    let Function { memory, key, .. } = &function;
    assert!(function.fill(function.mark().unwrap()));
    memory.update(key, seconds(0), |entry| {
        seen.extend(entry.map(|(_, value)| *value));
        if seen.len() == 1 {
            memory.insert(key, &ROW, &Number(6), seconds(0));
        }
        RowEdit::Retime(ROW)
    });
    assert_eq!(seen, [Number(5), Number(6)]);
}
