//! `invalidate-tag`, and inputs in `show`.

use chi::SetOptions;
use serde_json::json;

use crate::rig::{DRIVERS, Rig};

#[test]
fn a_tag_is_invalidated_as_it_is_shown() {
    for driver in DRIVERS {
        let rig = Rig::new();
        let cache = rig.cache(driver, "n");
        let tagged = [
            SetOptions::new().tag(("user", -7, true, vec![1])),
            SetOptions::new().tag("all users"),
            SetOptions::new().tag(7),
            SetOptions::new().tag(Some(("line\n", 1.5))),
        ];
        for (key, options) in tagged.iter().enumerate() {
            cache.set_with(key, key, options).unwrap();
        }
        assert_eq!(
            rig.run(&["show", "n", "1"]).ok(),
            "1\nmade from tag all users\n"
        );
        assert_eq!(rig.json(&["show", "n", "2"])[0]["inputs"], json!(["tag 7"]));
        for key in 0..tagged.len() {
            assert!(cache.is_valid(key).unwrap());
            let shown = rig.json(&["show", "n", &key.to_string()]);
            rig.run(&["invalidate-tag", shown[0]["tags"][0].as_str().unwrap()])
                .ok();
            assert!(!cache.is_valid(key).unwrap(), "{shown}");
        }
        assert_eq!(rig.json(&["list"])[0]["entries"], 4);
        rig.run(&["verify"]).ok();
        rig.run(&["invalidate-tag", "t", "none"])
            .fails(1, "there is no namespace");
    }
}
