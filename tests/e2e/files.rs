//! Topology files through the binary. The loader's own tests hold each message.

use serde_json::json;

use crate::harness::{Home, ROOT, topology};

#[test]
fn a_wrong_topology_is_refused_before_anything_is_created() {
    let home = Home::new();
    home.write("lab.yaml", topology("fig2").replace("acceptor2: acceptor", "acceptor2: aceptor"));
    for command in ["up", "validate", "chaos", "configs -o nodes"] {
        home.run(&format!("{command} lab.yaml"))
            .exits(2)
            .says("lab.yaml, line 16: unknown role `aceptor`; did you mean `acceptor`?");
    }
    home.run("up fig3").exits(2).says("did you mean `fig2`");
    home.run("up missing/lab.yaml").exits(2).says("No such file");
    home.run("up /dev/zero").exits(2).says("limit of 1 MiB");
    home.run("up fig2 --name ../x").exits(2).says("cannot be a name");
    assert!(!home.path("home").exists() && !home.path("nodes").exists());
}

#[test]
fn init_writes_a_topology_that_runs_and_overwrites_nothing() {
    let home = Home::new();
    home.ok("init lab.yaml --acceptors 4 --learners 1 --coordinators 3");
    home.run("init lab.yaml").exits(2).says("exists");
    let valid = home.json("validate lab.yaml");
    assert_eq!((&valid["nodes"], &valid["quorum"]), (&json!(10), &json!(3)));
    home.ok("up lab.yaml");
    home.ok("kill acceptor1");
    home.ok("submit three-of-four");
    home.ok("kill acceptor2");
    home.run("submit two-of-four --timeout 300ms").exits(3).says("no quorum");
}

#[test]
fn the_schemas_accept_every_shipped_file_and_refuse_a_slip() {
    let home = Home::new();
    let script = "import json, sys, jsonschema, yaml
for file in sys.argv[2:]: jsonschema.validate(yaml.safe_load(open(file)), json.load(open(sys.argv[1])))";
    let python = |arguments: &[String]| {
        home.program("/usr/bin/python3").args(["-c", script]).args(arguments).output()
    };
    if !python(&[]).is_ok_and(|output| output.status.success()) {
        return crate::harness::skip("python3-jsonschema and python3-yaml are not installed");
    }
    for (kind, folders) in
        [("topology", &["topologies", "examples"][..]), ("scenario", &["topologies/scenarios"])]
    {
        home.write("schema.json", home.ok(&format!("schema {kind}")).stdout);
        let files = folders
            .iter()
            .flat_map(|folder| std::fs::read_dir(format!("{ROOT}/{folder}")).unwrap());
        let files = files
            .map(|file| file.unwrap().path().display().to_string())
            .filter(|file| file.ends_with(".yaml"));
        let arguments: Vec<String> = ["schema.json".into()].into_iter().chain(files).collect();
        crate::harness::Ran::from(python(&arguments).unwrap()).exits(0);
        home.write("slip.yaml", std::fs::read_to_string(&arguments[1]).unwrap() + "\nstepz: 1\n");
        assert!(!python(&["schema.json".into(), "slip.yaml".into()]).unwrap().status.success());
    }
}
