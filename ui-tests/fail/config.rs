chi::config! { default { expires_in = 1 } }

chi::config! { storage shared { driver = "file" } }

chi::config! { defaults { expires_in = "soon" } }

chi::config! { defaults { cache_none = false } }

chi::config! { defaults { ns = "a" } }

chi::config! { storage "a" { storage = "b" } }

chi::config! { storage "a" { driver = "mmap", max_size = "1 MB" } }

chi::config! {
    namespace "a" {}
    namespace "a" {}
}

fn main() {}
