use super::*;

/// Reads JSON, but first does something odd.
enum Odd {
    TriesMessagePack,
    ReadsAnotherCache,
    Panics,
    UsesAThread,
}

impl Serializer for Odd {
    fn name(&self) -> &str {
        "odd"
    }

    fn serialize<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Cause> {
        Ok(serde_json::to_vec(value)?)
    }

    fn deserialize<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Cause> {
        match self {
            Self::TriesMessagePack => assert!(rmp_serde::from_slice::<T>(bytes).is_err()),
            Self::ReadsAnotherCache => with("backwards").assert_keeps(&7),
            Self::Panics => panic!("a bug in the serializer"),
            Self::UsesAThread => std::thread::scope(|scope| {
                let read = scope.spawn(|| serde_json::from_slice::<T>(bytes).map(drop));
                read.join().unwrap()
            })?,
        }
        Ok(serde_json::from_slice(bytes)?)
    }
}

fn pass_through(odd: Odd) -> Result<String> {
    Encoding {
        serializer: Codec::custom(odd),
        ..auto()
    }
    .pass("text")
}

#[test]
fn a_custom_serializer_sees_even_plain_text() {
    let encoded = with("backwards").encode("abc").unwrap();
    assert_eq!(encoded.codec_name(), "custom");
    assert!(encoded.payload().starts_with(br#""cba""#));
}

#[test]
fn only_a_serializer_of_the_same_name_reads_the_entry() {
    let encoded = with("mine").encode(&12).unwrap();
    assert_eq!(with("mine").get::<u8>(&encoded).unwrap(), 12);
    assert_eq!(failure(auto().get::<u8>(&encoded)), ErrorKind::Decode);
    assert_eq!(
        with("yours").get::<u8>(&encoded).unwrap_err().to_string(),
        r#"the value was written by a custom serializer, and not by "yours""#
    );
}

#[test]
fn what_a_custom_serializer_loses_is_caught() {
    assert_eq!(
        failure(with("backwards").pass::<Option<()>>(&Some(()))),
        ErrorKind::Decode
    );
}

#[test]
fn a_serializer_may_try_twice_or_use_another_cache() {
    assert_eq!(pass_through(Odd::TriesMessagePack).unwrap(), "text");
    assert_eq!(pass_through(Odd::ReadsAnotherCache).unwrap(), "text");
}

#[test]
fn a_serializer_that_panics_leaves_the_thread_usable() {
    assert_eq!(failure(pass_through(Odd::Panics)), ErrorKind::Decode);
    with("backwards").assert_keeps(&7);
}

#[test]
fn reading_on_another_thread_is_refused() {
    let error = pass_through(Odd::UsesAThread).unwrap_err();
    assert!(error.to_string().contains("on the calling thread"));
}
