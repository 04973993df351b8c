//! Checks that `srpctl doctor` judges a relay's firewall as the kernel does.

use anyhow::{Context, Result, ensure};

use super::doctor::{cure, expect, expect_health, problems};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};

super::scenarios! {
    doctor_follows_a_packet_through_the_firewall: NAMESPACES, 3;
    doctor_finds_reverse_path_filters_and_owned_tables: NAMESPACES, 3;
}

/// Rules for a forward chain that drops by default, and whether they let eth0 relay. The chain
/// `allow` accepts what comes in by eth0, and the chain `empty` has no rule.
const RULES: &[(&str, bool)] = &[
    ("iifname eth0 accept", true),
    ("iifname != eth0 accept", false),
    ("iifname != wan accept", true),
    ("iif eth0 oif eth0 counter accept", true),
    ("iifname eth0 oifname wan accept", false),
    ("iifname eth0 counter", false),
    ("iifname eth0 tcp dport 22 accept", false),
    ("iifname eth0 ct state established,related accept", false),
    ("ct state { new, established } accept", true),
    ("iifname eth0 drop; iifname eth0 accept", false),
    ("iifname \"eth*\" accept", true),
    ("iifname { wan, eth0 } accept", true),
    ("iifname != { wan, eth0 } accept", false),
    ("ip saddr 10.77.0.0/16 accept", true),
    ("ip saddr { 10.0.0.0/9, 192.0.2.0/24 } accept", true),
    ("ip saddr { 10.0.0.0/12, 192.0.2.0/24 } accept", false),
    ("jump empty", false),
    ("jump empty; jump allow", true),
    ("goto empty; accept", false),
    ("iifname vmap { wan : drop, eth0 : jump allow }", true),
];

fn load(lab: &Lab, table: &str) -> Result<()> {
    let replace = format!("table ip t; delete table ip t; table ip t {{ {table} }}");
    lab.on(1, "nft").arg(replace).run().map(drop)
}

/// For each of `RULES`, doctor must report a problem exactly if a ping cannot cross the relay.
fn doctor_follows_a_packet_through_the_firewall(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    for &(rules, relays) in RULES {
        let attempt = || {
            load(
                lab,
                &format!(
                    "chain allow {{ iifname eth0 accept; }}; chain empty {{ }}; \
                     chain f {{ type filter hook forward priority 0; policy drop; {rules}; }};"
                ),
            )?;
            let found = problems(lab, 1)?;
            let blamed = found.iter().any(|[message, _]| message.contains("`ip t f` drops"));
            ensure!(blamed != relays, "doctor says {found:?}");
            if relays {
                return eventually("it relays", || lab.quick_ping(0, 2, V4));
            }
            ensure!(lab.start_ping(0, 2, V4, "-c 1 -W 0.3")?.finish().is_err(), "it relays");
            Ok(())
        };
        attempt().context(rules)?;
    }
    Ok(())
}

/// A strict reverse path filter drops what a relay should forward, and a loose one does not. The
/// cure for firewalld's table must go through firewalld, and no cure may try to change a table that
/// another program owns.
fn doctor_finds_reverse_path_filters_and_owned_tables(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let filter = |table: &str, keys: &str| {
        let script = format!(
            "nft 'table inet {table} {{ chain pre {{ type filter hook prerouting priority 10; \
             meta nfproto ipv6 fib {keys} oif missing drop; }}; }}'"
        );
        lab.script(1, &script)
    };
    filter("loose", "saddr . mark")?;
    lab.ping(0, 2, V6)?;
    expect_health(lab, 1)?;

    filter("strict", "saddr . mark . iif")?;
    ensure!(lab.quick_ping(0, 2, V6).is_err(), "the filter lets it through");
    cure(lab, 1, "`inet strict pre` has a strict reverse path filter")?;
    eventually("it relays", || lab.quick_ping(0, 2, V6))?;
    lab.script(1, "ip6tables-nft -t mangle -A PREROUTING -m rpfilter --invert -j DROP")?;
    let advice = expect(lab, 1, "`ip6 mangle PREROUTING` has a strict")?;
    let command = advice.split('`').nth(1).context("no command")?;
    lab.script(1, &command.replace("ip6tables", "ip6tables-nft"))?;
    expect_health(lab, 1)?;

    filter("firewalld", "saddr . mark . iif")?;
    expect(lab, 1, "`IPv6_rpfilter=loose` in /etc/firewalld/firewalld.conf")?;
    lab.script(1, "nft delete table inet firewalld")?;
    for (table, advice) in
        [("firewalld", "firewall-cmd"), ("other", "belongs to a running program")]
    {
        // The table lasts as long as the `nft` that made it.
        let owned = format!(
            "table inet {table} {{ flags owner; chain f {{ type filter hook forward priority 10; \
             reject; }}; }}"
        );
        std::fs::write(lab.path("owned"), owned + "\n")?;
        let script = "mkfifo \"$0.$$\"; exec 3<>\"$0.$$\"; cat \"$0\" >&3; exec nft -i <&3";
        let _owner = lab.on(1, "sh -c").arg(script).arg(lab.path("owned")).start()?;
        let cure = expect(lab, 1, &format!("`inet {table} f` drops"))?;
        ensure!(cure.contains(advice) && !cure.contains("nft insert"), "{cure}");
        let insert = lab.script(1, &format!("nft insert rule inet {table} f accept"));
        ensure!(insert.is_err(), "the table has no owner");
    }
    Ok(())
}
