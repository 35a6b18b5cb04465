use std::collections::{HashMap, HashSet};

use chi::cached;

#[cached(batch)]
fn no_name(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(id))]
fn no_such_argument(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(ids))]
fn no_list(ids: HashSet<u8>) -> Vec<u8> {
    ids.into_iter().collect()
}

#[cached(batch(ids))]
fn no_collection(ids: &[u8]) -> usize {
    ids.len()
}

#[cached(batch(ids), controls, driver = "file")]
async fn no_collection_in_a_result(ids: &[u8]) -> Result<Option<Vec<u8>>, String> {
    Ok(Some(ids.to_vec()))
}

#[cached(batch(ids))]
fn nothing(ids: &[u8]) {
    _ = ids;
}

#[derive(PartialEq, Eq, Hash)]
struct Other;

#[cached(batch(ids))]
fn other_keys(ids: &[u8]) -> HashMap<Other, usize> {
    HashMap::from([(Other, ids.len())])
}

#[cached(batch(ids), skip(_other))]
fn no_clone(_other: Other, ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[derive(serde::Serialize)]
struct Id(u8);

#[cached(batch(ids))]
fn elements_with_no_clone(ids: &[Id]) -> Vec<u8> {
    ids.iter().map(|id| id.0).collect()
}

#[cached(batch(ids))]
fn values_that_cannot_be_stored(ids: &[u8]) -> Vec<Other> {
    ids.iter().map(|_| Other).collect()
}

#[cached(batch_size = 10)]
fn size_alone(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(ids), batch_size = 0)]
fn size_of_zero(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(ids), skip(ids))]
fn skipped(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(ids), tags = [("row", ids)])]
fn tagged_with_the_list(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(id in ids), key = tenant.id)]
fn one_key_for_all(tenant: &Tenant, ids: &[u8]) -> Vec<u8> {
    ids.iter().map(|id| id + tenant.id).collect()
}

struct Tenant {
    id: u8,
}

#[cached(batch(id in ids))]
fn name_taken(id: u8, ids: &[u8]) -> Vec<u8> {
    vec![id; ids.len()]
}

#[cached(batch(ids), cache_err)]
fn stored_errors(ids: &[u8]) -> Result<Vec<u8>, String> {
    Ok(ids.to_vec())
}

#[cached(batch(ids), stale_if_error = 10)]
fn no_errors(ids: &[u8]) -> Vec<u8> {
    ids.to_vec()
}

#[cached(batch(words), expires_in = 10, stale_while_revalidate = 10)]
fn borrowed_elements_in_the_background(words: &[&str]) -> Vec<usize> {
    words.iter().map(|word| word.len()).collect()
}

#[cached(batch(words))]
fn keys_borrowed_from_the_list(words: &[String]) -> HashMap<&str, usize> {
    words.iter().map(|word| (&**word, word.len())).collect()
}

fn main() {}
