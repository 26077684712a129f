//! The Wireshark dissector, fitted to a lab's header.

use paxlab_wire::internal::Layout;

const TEMPLATE: &str = include_str!("dissector.lua");
const WIDTHS: &str = "local instance_bytes, round_bytes, acceptor_bytes = 8, 4, 0";

pub(crate) fn lua(layout: &Layout) -> String {
    let bits = [layout.instance_bits, layout.round_bits, layout.acceptor_id_bits];
    let bytes = bits.map(|bits| (bits / 8).to_string()).join(", ");
    TEMPLATE.replace(WIDTHS, &WIDTHS.replace("8, 4, 0", &bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::message::control_names;

    #[test]
    fn the_template_names_the_control_messages_in_order() {
        let list = TEMPLATE.split("local control_types = {").nth(1).unwrap().split('}').next();
        let names: Vec<&str> = list.unwrap().split('"').skip(1).step_by(2).collect();
        assert_eq!(names, Vec::from_iter(control_names()));
    }
}
