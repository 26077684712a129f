//! Kubernetes manifests: a pod for each node, with UDP tunnels for links.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Config, ETHERNET_LEN, Tunnels};
use serde_json::{Value, json};

use super::{Export, Exported, yaml};
use crate::base::error::{Result, bad_input};
use crate::base::show::{counted, quoted};
use crate::real::node::http;
use crate::real::standalone::folder::{self, MANIFEST, RECORDS, SOCKETS};
use crate::topology::{App, Node, Role, Topology};

const TUNNEL_PORT: u16 = 34951;
/// What a UDP datagram holds, less a tunnel's label.
const LONGEST_FRAME: usize = 65_507 - 8;
const LONGEST_CONFIG_MAP: usize = 1 << 20;
const USER: u32 = 10001;
const CONFIGS: &str = "/etc/paxlab";
const DISK: &str = "/var/lib/paxlab";
/// It outlives a container but not its machine, so registers there are either whole or gone.
const MEMORY: &str = "/run/paxlab";

/// The name of each node's pod and service, by id.
fn names(topology: &Topology) -> Result<Vec<String>> {
    let mut taken = BTreeMap::new();
    let name = |node: &Node| {
        let name =
            format!("{}-{}", topology.name, node.name).to_lowercase().replace(['_', '.'], "-");
        if name.len() > 63 || !name.starts_with(char::is_alphabetic) || name.ends_with('-') {
            return Err(bad_input(format_args!(
                "`{name}` cannot name a service, which starts with a letter, ends with a letter or digit, and has at most 63 characters; rename the lab, or the node {}",
                node.name
            )));
        }
        match taken.insert(name.clone(), node.name.clone()) {
            Some(other) => Err(bad_input(format_args!(
                "{other} and {} would both be the pod {name}; rename one",
                node.name
            ))),
            None => Ok(name),
        }
    };
    topology.nodes.iter().map(name).collect()
}

fn refuse_unfit(topology: &Topology) -> Result {
    let needs_interfaces =
        |it: &&Node| it.program.is_some() || it.is(Role::Host) || it.is_on_bmv2();
    if let Some(node) = topology.in_file_order().find(needs_interfaces) {
        return Err(bad_input(format_args!(
            "{} is a host, a command or on bmv2, and so needs real interfaces, which a pod's tunnels are not; use `export containerlab`",
            node.name
        )));
    }
    let is_both = |it: &&Node| it.is(Role::Proposer) && it.is(Role::Learner);
    if let Some(node) = topology.in_file_order().find(is_both) {
        return Err(bad_input(format_args!(
            "{} is a proposer and a learner, which cannot share a pod's tunnels; make it two nodes",
            node.name
        )));
    }
    if topology.params.mtu + ETHERNET_LEN > LONGEST_FRAME {
        let most = LONGEST_FRAME - ETHERNET_LEN;
        return Err(bad_input(format_args!("a tunnel carries an mtu of at most {most}")));
    }
    Ok(())
}

/// The files of a node's config map.
fn files(export: &Export<'_>, mut config: Config) -> Result<BTreeMap<String, String>> {
    let mut files = BTreeMap::from([(MANIFEST.into(), folder::manifest(&export.source))]);
    let image = export.topology.node(config.id).p4.as_ref().and_then(|p4| p4.image.as_ref());
    if let Some((paths, image)) =
        config.tables.as_mut().and_then(|it| it.program.as_mut()).zip(image)
    {
        (paths.json, paths.entries) = ("p4-program".into(), "p4-entries".into());
        // Without the compiler's indentation, which is most of it.
        let program = serde_json::from_str::<Value>(&image.json).unwrap_or_default();
        files.insert("p4-program".into(), program.to_string());
        files.insert("p4-entries".into(), image.entries.clone());
    }
    files.extend([folder::file_of(&config)]);
    if files.values().map(String::len).sum::<usize>() > LONGEST_CONFIG_MAP {
        let name = config.name;
        return Err(bad_input(format_args!(
            "the files of {name} pass a config map's limit of 1 MiB"
        )));
    }
    Ok(files)
}

fn pod_spec(export: &Export<'_>, node: &Node, name: &str, labels: &Value) -> Value {
    let config = format!("{CONFIGS}/{}.json", node.name);
    let alike = json!({"app.kubernetes.io/instance": labels["app.kubernetes.io/instance"], "app.kubernetes.io/component": labels["app.kubernetes.io/component"]});
    json!({
        "restartPolicy": "Always",
        // A node has nothing to save when it ends.
        "terminationGracePeriodSeconds": 1,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": {
            "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "topologySpreadConstraints": [{
            "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": alike},
        }],
        "containers": [{
            "name": "node",
            "image": export.image,
            "imagePullPolicy": "IfNotPresent",
            "command": ["paxlab", "node", config],
            "env": [{"name": "PAXLAB_LAB", "value": config}],
            "securityContext": {
                "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": "config", "mountPath": CONFIGS, "readOnly": true},
                {"name": "disk", "mountPath": DISK},
                {"name": format!("{name}-memory"), "mountPath": MEMORY},
            ],
        }],
        "volumes": [
            {"name": "config", "configMap": {"name": name}},
            {"name": "disk", "persistentVolumeClaim": {"claimName": format!("{name}-disk")}},
            {"name": format!("{name}-memory"), "emptyDir": {"medium": "Memory"}},
        ],
    })
}

fn object(kind: &str, name: &str, labels: &Value, key: &str, body: Value) -> String {
    let metadata = json!({"name": name, "labels": labels});
    format!(
        "---\n{}",
        yaml(&json!({"apiVersion": "v1", "kind": kind, "metadata": metadata, key: body}))
    )
}

/// A node's own objects, and the claim of its disk.
fn manifests(export: &Export<'_>, config: Config, name: &str) -> Result<[String; 2]> {
    let node = export.topology.node(config.id);
    let labels = &json!({
        "app.kubernetes.io/name": "paxlab",
        "app.kubernetes.io/instance": name[..export.topology.name.len()].trim_end_matches('-'),
        "app.kubernetes.io/component": node.roles[0],
        "paxlab-node": name,
    });
    let mut ports = vec![json!({"name": "tunnel", "protocol": "UDP", "port": TUNNEL_PORT})];
    let has_store = export.topology.app == App::Kv && node.is(Role::Proposer);
    ports.extend(has_store.then(|| json!({"name": "http", "port": http::PORT})));
    let service = json!({"clusterIP": "None", "publishNotReadyAddresses": true, "selector": {"paxlab-node": name}, "ports": ports});
    let claim =
        json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    let own = [
        object("ConfigMap", name, labels, "data", json!(files(export, config)?)),
        object("Service", name, labels, "spec", service),
        object("Pod", name, labels, "spec", pod_spec(export, node, name, labels)),
    ];
    Ok([
        own.concat(),
        object("PersistentVolumeClaim", &format!("{name}-disk"), labels, "spec", claim),
    ])
}

pub(crate) fn write(export: &mut Export<'_>) -> Result<Exported> {
    refuse_unfit(&export.topology)?;
    let (names, lab) = (names(&export.topology)?, fastrand::u32(..));
    let (mut texts, mut claims) = (Vec::new(), String::new());
    for mut config in folder::configs(&export.topology) {
        let peers =
            config.ports.iter().map(|port| format!("{}:{TUNNEL_PORT}", names[port.peer.index()]));
        config.tunnels =
            Some(Tunnels { lab, listen: format!("0.0.0.0:{TUNNEL_PORT}"), peers: peers.collect() });
        config.records = format!("{DISK}/{RECORDS}").into();
        config.registers = format!("{MEMORY}/registers").into();
        config.sockets = format!("{MEMORY}/{SOCKETS}").into();
        let name = &names[config.id.index()];
        let [own, claim] = manifests(export, config, name)?;
        texts.push((format!("{name}.yaml"), own));
        claims += &claim;
    }
    // Apart, so that deleting a node by its file keeps its count of starts.
    texts.push(("disks.yaml".into(), claims));
    let files =
        texts.iter().map(|(name, text)| export.write(name, text)).collect::<Result<Vec<_>>>()?;
    export.write(MANIFEST, &folder::manifest(&export.source))?;
    let beside =
        std::fs::read_dir(export.folder).into_iter().flatten().flatten().map(|it| it.path());
    let is_read = |file: &std::path::PathBuf| {
        file.extension().is_some_and(|it| ["yaml", "yml", "json"].iter().any(|end| it == *end))
    };
    let others = Vec::from_iter(beside.filter(|file| is_read(file) && !files.contains(file)));
    export.warnings.extend(others.iter().min().map(|first| {
        let count = counted(others.len() as u64, "file");
        format!(
            "kubectl would also read {count} from outside this lab, such as {}",
            first.display()
        )
    }));
    Ok(Exported {
        files,
        start: format!("kubectl apply -f {}", quoted(&export.folder.to_string_lossy())),
    })
}
