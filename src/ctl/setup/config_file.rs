//! Writes the `srpd.toml` that `srpctl join` leaves on a member.

use srp_proto::identity::{Channel, RadioMode, Ssid};

use crate::daemon::config::{InterfaceName, KEY_FILE, MEMBER_FILE, VERSION};

/// The file that `srpctl join` writes.
pub(crate) fn template(
    interfaces: &[InterfaceName],
    ssid: &Ssid,
    channel: Channel,
    mode: RadioMode,
) -> String {
    let ssid = toml::Value::from(ssid.as_str());
    let mut text = format!(
        "# Check this file with `srpd --check`. \
             {MEMBER_FILE} and {KEY_FILE} belong beside it.\n\
             version = {VERSION}\n\
             # Reach the world through a member that is a gateway, when there is no other way.\n\
             # use_gateway = true\n"
    );
    let mode = if mode == RadioMode::Mesh { "mode = \"mesh\"\n" } else { "" };
    for name in interfaces {
        text += &format!(
            "\n[[interface]]\n\
                 name = \"{name}\"\n\
                 # The ad hoc cell to join. An interface that is not a radio ignores these.\n\
                 ssid = {ssid}\n\
                 channel = {channel}\n{mode}\
                 # Pins the cell. Leave it out if any member is a Raspberry Pi, which ignores it.\n\
                 # bssid = \"02:12:34:56:78:9a\"\n\
                 # Mbit/s. Faster broadcasts take less airtime, and reach less far.\n\
                 # broadcast_rate = 6\n\
                 # basic_rates = [6, 12, 24]\n\
                 # Keeps a radio to 802.11a/b/g, if its driver misbehaves with 802.11n.\n\
                 # ht = false\n"
        );
    }
    text
}
