//! The key-value store, at the command line and over HTTP.

use serde_json::json;

use crate::harness::{Home, has};

#[test]
fn put_get_and_cas_go_through_consensus() {
    let home = Home::up("kv");
    assert_eq!(home.ok("kv get k").stdout, "None\n");
    home.ok("kv put k 'ü \"quoted\"'");
    home.run("kv cas k other new").exits(1).says("Failure");
    home.ok("kv cas k 'ü \"quoted\"' -1 --via proposer2");
    home.ok("restart learner1 learner2");
    assert_eq!(home.json("kv get k")["value"], "-1");
    let cas =
        home.ok("history --json").json_lines().into_iter().find(|op| op["op"] == "cas").unwrap();
    assert_eq!(
        json!([cas["key"], cas["old"], cas["value"], cas["result"]]),
        json!(["k", "other", "new", false])
    );
    home.ok("load --workload kv --count 20000 --timeout 60s --strict");
    assert_eq!((home.check(), &home.json("check")["responses_checked"]), (20_005, &json!(true)));
    home.ok("up fig2");
    home.run("kv get k --lab fig2").exits(2).says("app: kv");
}

#[test]
fn curl_reaches_the_store() {
    if !has("curl") {
        return;
    }
    let home = Home::up("kv");
    let curl = |arguments: &str| {
        home.ok(&format!(
            "exec learner1 -- curl -sS --noproxy '*' -w ' %{{http_code}}' {arguments}"
        ))
        .stdout
    };
    assert_eq!(curl("proposer1:8080/get?key=k"), "None 200");
    assert_eq!(curl("-d key=k --data-urlencode 'value=a&b ü+' proposer1:8080/put"), "Success 200");
    assert_eq!(curl("proposer2:8080/get?key=k"), "a&b ü+ 200");
    assert_eq!(curl("-d 'key=k&old=x&new=y' proposer2:8080/cas"), "Failure 409");
    for size in [2000, 1 << 20] {
        home.write("form", format!("key=k&value={}", "v".repeat(size)));
        assert!(curl("-d @form proposer1:8080/put").ends_with(" 413"));
    }
    assert_eq!(curl("-d key=k proposer1:8080/put"), "the URL-encoded field `value` is missing 400");
    assert!(curl("-d key=k -d value=%ff proposer1:8080/put").ends_with("UTF-8 400"));
    home.ok("kill acceptor1 acceptor2");
    assert!(curl("proposer1:8080/get?key=k").ends_with("unknown 503"));
    assert_eq!(home.check(), 4);
}
