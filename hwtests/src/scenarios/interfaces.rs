//! Checks daemons that route over more than one interface.

use anyhow::{Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Lab, chain};

super::scenarios! {
    routes_cross_unequal_links_and_find_their_mtu: NAMESPACES, 5;
    neighbour_on_two_links_uses_the_better_and_fails_over: LOCAL, 2;
    reload_adds_and_removes_an_interface_and_loses_nothing: NAMESPACES, 4;
    routes_cross_between_two_radios_on_different_channels: HWSIM, 4;
}

/// The configuration section that adds the veth interface `cable` to the mesh.
const CABLE: &str = "\n[[interface]]\nname = \"cable\"\n";

/// The middle link of a route has an MTU of 1300. The source must learn that path MTU, and TCP must
/// work both between members and through the tunnel to a granted subnet.
fn routes_cross_unequal_links_and_find_their_mtu(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    (0..3).try_for_each(|node| lab.enroll(node, "authority"))?;
    lab.enroll_with(3, "authority", "--subnet 192.168.1.0/24 --subnet 2001:db8:1::/64")?;
    lab.connect(&[(0, 1), (2, 3)])?;
    [1, 2].into_iter().try_for_each(|node| lab.edit_config(node, |text| text + CABLE))?;
    // Create the cable only after the daemons have started, so that they must notice a new
    // interface.
    lab.start_all()?;
    lab.cable(1, 2, "cable", ["", ""])?;
    [1, 2].into_iter().try_for_each(|node| lab.script(node, "ip link set cable mtu 1300"))?;
    for family in FAMILIES {
        eventually("the cable is in use", || lab.quick_ping(0, 3, family))?;
        lab.transfer(0, 3, family, 500_000)?;
        let route = lab.on(0, &format!("ip route get {}", lab.address(3, family))).run()?;
        ensure!(route.contains("mtu 1300"), "{route}");
    }
    ensure!(
        lab.list(1, "neighbors", "interface")? == [lab.interface(1).as_str(), "cable"],
        "wrong interfaces"
    );

    lab.cable(3, 4, "lan", ["192.168.1.1/24 2001:db8:1::1/64", "192.168.1.2/24 2001:db8:1::2/64"])?;
    lab.script(4, "ip route add default via 192.168.1.1; ip route add default via 2001:db8:1::1")?;
    for (family, host) in FAMILIES.into_iter().zip(["192.168.1.2", "2001:db8:1::2"]) {
        eventually("the subnet is reached", || lab.on(0, &format!("ping -c 1 -W 1 {host}")).run())?;
        lab.transfer_to(0, 4, host, 500_000)?;
        lab.transfer(4, 0, family, 500_000)?;
    }
    Ok(())
}

/// Waits until n1 answers n0's pings, and n0's kernel routes them out of `interface`, in both
/// address families.
fn leaves_by(lab: &Lab, interface: &str) -> Result<()> {
    eventually(&format!("both families leave by {interface}"), || {
        for family in FAMILIES {
            lab.quick_ping(0, 1, family)?;
            let route = lab.on(0, &format!("ip route get {}", lab.address(1, family))).run()?;
            ensure!(route.contains(&format!("dev {interface} ")), "{route}");
        }
        Ok(())
    })
}

/// Two neighbours share two links. Traffic must use the cheaper, move to the other when it fails,
/// and move back when it recovers. The route must stay in the kernel throughout, so that no packet
/// falls back to the daemon.
fn neighbour_on_two_links_uses_the_better_and_fails_over(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1)])?;
    lab.cable(0, 1, "cable", ["", ""])?;
    for node in [0, 1] {
        lab.edit_config(node, |text| text + "cost = 2\n" + CABLE)?;
    }
    lab.start_all()?;
    leaves_by(lab, "cable")?;
    lab.wait_for_mesh()?;
    let (pings, through_daemon) = (lab.pings(0, 1, V4)?, lab.packets_through_daemon(0)?);
    // Drop everything that n1 receives on the cable, so that the link fails without losing carrier.
    let drop_ingress = "nft 'table netdev cut { chain in { type filter hook ingress device cable \
            priority 0; policy drop; }; }'";
    lab.script(1, drop_ingress)?;
    pings.wait_for_run(25)?;
    leaves_by(lab, &lab.interface(0))?;
    lab.transfer(0, 1, V6, 200_000)?;
    // Restore the cable only after n0 has dropped the neighbour on it. Otherwise the lost hellos
    // would still count in the link's metric, and it might not be the cheaper link.
    eventually("the cable has been given up", || {
        ensure!(lab.list(0, "neighbors", "interface")?.len() == 1, "not yet");
        Ok(())
    })?;
    lab.script(1, "nft delete table netdev cut")?;
    leaves_by(lab, "cable")?;
    ensure!(lab.packets_through_daemon(0)? == through_daemon, "the route was given up");
    Ok(())
}

/// Reloading a relay must add an interface, and later release it with its settings restored, while
/// a flow through the relay loses nothing. A file that also lists an unusable interface, here one
/// with too small an MTU, must be refused as a whole.
fn reload_adds_and_removes_an_interface_and_loses_nothing(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.enroll(3, "authority")?;
    lab.cable(1, 3, "cable", ["", ""])?;
    lab.edit_config(3, |text| text + CABLE)?;
    lab.script(1, "sysctl -qw net.ipv4.conf.all.rp_filter=1")?;
    lab.start_all()?;
    let pings = lab.pings(0, 2, V4)?;
    lab.wait_for_addresses(1)?;
    let about_cable = |lab: &Lab| -> Result<Vec<String>> {
        let state = lab.network_state(1)?.into_iter().map(|(key, value)| format!("{key} {value}"));
        Ok(state
            .collect::<Vec<_>>()
            .join("\n")
            .lines()
            .filter(|line| line.contains("cable"))
            .map(str::to_owned)
            .collect())
    };
    let before = about_cable(lab)?;

    lab.edit_config(1, |text| text + CABLE + "\n[[interface]]\nname = \"small\"\n")?;
    lab.script(1, "ip link add small mtu 600 type veth")?;
    lab.srpctl(1, "reload").fails(78, "keeps its running configuration")?;
    ensure!(about_cable(lab)? == before, "the refused file has left a trace");
    lab.edit_config(1, |text| text.replace("\n[[interface]]\nname = \"small\"\n", ""))?;
    ensure!(
        lab.ask(1, "reload")?["changed"] == true && lab.ask(1, "reload")?["changed"] == false,
        "wrong answers"
    );
    eventually("n3 has joined", || lab.quick_ping(0, 3, V4))?;
    FAMILIES.into_iter().try_for_each(|family| lab.transfer(3, 2, family, 200_000))?;

    lab.edit_config(1, |text| text.replace(CABLE, ""))?;
    lab.ask(1, "reload")?;
    let after = about_cable(lab)?;
    let gained: Vec<_> = after.iter().filter(|line| !before.contains(line)).collect();
    let lost: Vec<_> = before.iter().filter(|line| !after.contains(line)).collect();
    ensure!(
        gained.is_empty() && lost.is_empty(),
        "the cable was not given back: it gained {gained:?} and lost {lost:?}"
    );
    pings.wait_for_run(10)?;
    pings.expect_none_lost()
}

/// A node with one radio on channel 1 and another on channel 11 must relay between the two cells.
fn routes_cross_between_two_radios_on_different_channels(lab: &mut Lab) -> Result<()> {
    // n0 and n2 are in range of every other radio, so only their channels keep them apart. Node 3
    // runs no daemon: its radio is moved to n1 as a second interface.
    lab.prepare("", &[(0, 1), (1, 2), (0, 2)])?;
    lab.connect(&[(0, 3), (2, 3)])?;
    let second = lab.interface(3);
    lab.edit_config(1, |text| {
        format!("{text}\n[[interface]]\nname = \"{second}\"\nssid = \"lab\"\nchannel = 11\n")
    })?;
    lab.edit_config(2, |text| text.replace("channel = 1", "channel = 11"))?;
    lab.start_all()?;
    let pid = lab.daemon(1)?.pid();
    lab.script(3, &format!("iw phy#$(iw dev $IF info | sed -n 's/.*wiphy //p') set netns {pid}"))?;
    eventually("both cells have formed", || lab.quick_ping(0, 2, V4))?;
    FAMILIES.into_iter().try_for_each(|family| lab.transfer(0, 2, family, 200_000))?;
    ensure!(lab.ask(0, "route n2")?["hops"] == 2, "the channels are not apart");
    ensure!(
        lab.list(1, "neighbors", "interface")? == [lab.interface(1), second],
        "wrong interfaces"
    );
    Ok(())
}
