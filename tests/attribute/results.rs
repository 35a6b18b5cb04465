//! Which results are stored, and what comes back.

use std::collections::BTreeMap;

use crate::stage::*;

#[test]
fn an_error_is_not_stored_and_needs_no_traits() {
    on(ALL, || {
        struct Failure;
        type Outcome = Result<u32, Failure>;
        #[cached]
        fn flaky() -> Outcome {
            match run() {
                1 => Err(Failure),
                run => Ok(run),
            }
        }
        assert_eq!(
            ([(); 3].map(|()| flaky().ok()), runs()),
            ([None, Some(2), Some(2)], 2)
        );
    });
}

#[test]
fn a_type_that_is_only_called_result_is_stored_whole() {
    on(BOTH, || {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        enum Result<T> {
            Err(T),
        }
        #[cached]
        fn verdict() -> Result<u32> {
            Result::Err(run())
        }
        assert_eq!((verdict(), verdict()), (Result::Err(1), Result::Err(1)));
    });
}

#[test]
fn none_unit_and_empty_text_are_hits() {
    on(ALL, || {
        #[cached]
        fn none() -> Option<u32> {
            ran(None)
        }
        #[cached]
        fn unit() {
            run();
        }
        #[cached]
        fn empty() -> String {
            ran(String::new())
        }
        #[cached]
        fn some_none() -> std::io::Result<Option<Option<u32>>> {
            ran(Ok(Some(None)))
        }
        for _ in 0..2 {
            unit();
            assert_eq!(
                (none(), empty(), some_none().unwrap(), runs()),
                (None, String::new(), Some(None), 4)
            );
        }
    });
}

#[test]
fn awkward_serde_types_come_back_equal_without_clone() {
    on(&["memory", "file", "layered"], || {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Id {
            Number(u32),
            Text(String),
        }
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        struct Report {
            #[serde(skip_serializing_if = "Option::is_none")]
            note: Option<String>,
            ids: Vec<Id>,
            json: serde_json::Value,
            #[serde(flatten)]
            rest: BTreeMap<String, u32>,
        }
        #[cached]
        fn report() -> Report {
            let json = serde_json::json!({ "a": [1, null, 2.5] });
            ran(Report {
                note: None,
                ids: vec![Id::Number(1), Id::Text("1".into())],
                json,
                rest: [("k".into(), 1)].into(),
            })
        }
        assert_eq!(report(), report());
        assert_eq!(runs(), 1);
    });
}

#[test]
fn changing_a_result_does_not_change_the_entry() {
    on(ALL, || {
        #[cached]
        fn list() -> Vec<u32> {
            vec![run()]
        }
        list().push(9);
        list().push(9);
        assert_eq!(list(), [1]);
    });
}
