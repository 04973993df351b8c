//! Rules that involve several of this module's types.

use super::example::{authority, certificate};
use super::*;
use crate::codec::Codec;
use crate::refusal::Refusal;

fn paper() -> RecoveryKey {
    RecoveryKey::from_secret([5; 20])
}

/// The versions of the authority's file, a bundle, a member's file, an update and a roster.
fn versions(authority: &Authority) -> [u32; 5] {
    let signed = authority.roster_file().certificates.remove(0).0;
    let bundle = authority.bundle(signed.clone(), None);
    let (name, key_log) = (authority.network.name.clone(), bundle.key_log.clone());
    let update = Update { network: name.clone(), name, certificate: signed, key_log };
    let (member, roster) = (bundle.member_file(), authority.roster_file());
    [authority.version(), bundle.version(), member.version(), update.version(), roster.version()]
}

#[test]
fn a_file_has_version_2_only_if_the_first_release_would_misread_it() {
    let changed = |change: &dyn Fn(&mut Authority)| {
        let mut authority = authority(1);
        change(&mut authority);
        versions(&authority)
    };
    assert_eq!(changed(&|_| {}), [1; 5]);
    assert_eq!(changed(&|it| it.country = "DE".parse().ok()), [2, 1, 1, 1, 1]);
    assert_eq!(changed(&|it| it.mode = RadioMode::Mesh), [2, 2, 1, 1, 1]);
    assert_eq!(changed(&|it| it.pin(&paper()).unwrap()), [2, 1, 1, 1, 2]);
    assert_eq!(changed(&|it| it.rotate([2; 32], None).unwrap()), [2; 5]);
    let mut copy = authority(0);
    copy.issue(certificate(9)).unwrap();
    assert_eq!(changed(&|it| drop(it.catch_up(&copy.roster_file(), None)))[0], 2);

    let text = authority(1).roster_file().to_text();
    assert!(!text.contains("key_log") && RosterFile::is_format_of(&text));
    assert!(!Update::is_format_of(&text));
}

#[test]
fn each_recovery_outranks_the_last_even_after_catching_up() {
    let mut authority = authority(1);
    authority.pin(&paper()).unwrap();
    let mut backup = authority.clone();
    let number = |it: &Authority| it.key_log().last_rotation().unwrap().header().number;
    (2..4).for_each(|seed| authority.rotate([seed; 32], Some(&paper())).unwrap());
    backup.catch_up(&authority.roster_file(), None).unwrap();
    backup.rotate([4; 32], Some(&paper())).unwrap();
    assert_eq!([number(&authority), number(&backup)], [2, 3]);
}

#[test]
fn catching_up_ignores_a_rival_log_and_refuses_a_foreign_one() {
    let [mut ours, mut rival] = [authority(1), authority(1)];
    let mut foreign = Authority::example(2, ours.network.metric);
    for (seed, authority) in [(2, &mut ours), (3, &mut rival), (4, &mut foreign)] {
        authority.rotate([seed; 32], None).unwrap();
    }
    rival.issue(certificate(7)).unwrap();
    let report = ours.catch_up(&rival.roster_file(), None).unwrap();
    assert_eq!((report.ignored, report.key_events.len(), report.is_replaced), (1, 0, false));
    let refusal = ours.catch_up(&foreign.roster_file(), None).unwrap_err();
    assert!(matches!(refusal, EnrollError::OtherNetwork(_)));
    assert!(authority(0).catch_up(&RosterFile::default(), None).is_ok());
}

#[test]
fn a_subnet_has_one_owner_and_a_member_at_most_sixteen() {
    let mut authority = authority(2);
    let mut grant = |name: &str, count: u8| {
        let subnets = (0..count).map(|n| format!("192.168.{n}.0/24").parse().unwrap()).collect();
        authority.grant(&name.parse().unwrap(), Grants { gateway: false, subnets })
    };
    assert!(matches!(grant("m0", 18), Err(EnrollError::BadGrant(_))));
    assert!(grant("m0", 16).is_ok() && grant("m0", 1).is_ok());
    assert!(matches!(grant("m1", 1), Err(EnrollError::SubnetTaken(..))));
}

#[test]
fn a_certificate_has_at_most_1024_bytes_and_omits_empty_grants() {
    let decodes = |length: u16| {
        SignedCertificate::from_bytes(&[length.to_bytes(), vec![0; length.into()]].concat()).is_ok()
    };
    assert_eq!([1024, 1025, 1026].map(decodes), [true, false, false]);
    let signed = authority(0).issue(certificate(1)).unwrap();
    assert_eq!([signed.encoded_length(), signed.to_bytes().len()], [111; 2]);
}

#[test]
fn a_full_roster_takes_no_new_address_but_still_takes_a_revocation() {
    let (mut roster, template) = (Roster::default(), authority(0).issue(certificate(0)).unwrap());
    let mut add = |number: u32, serial, revoked| {
        let key = PublicKey(sha256(&[&number.to_bytes()]));
        let certificate =
            Certificate { id: MemberId(number), serial, revoked, key, ..certificate(0) };
        let fingerprint = Fingerprint::of(&certificate.to_bytes());
        let entry =
            Entry { certificate, signed: template.clone(), fingerprint, by_first_key: true };
        roster.insert(entry.into()).map(|changes| changes.iter().any(|it| it.key_retired))
    };
    assert!((0..MAX_MEMBERS as u32).all(|number| add(number, 1, false) == Ok(false)));
    assert_eq!(add(MAX_MEMBERS as u32, 1, false), Err(Refusal::RosterFull));
    assert_eq!(
        [add(7, 2, false), add(7, 3, true), add(7, 4, true)],
        [Ok(false), Ok(true), Ok(false)]
    );
}

#[test]
fn a_member_shows_its_first_certificate_until_a_rotation_voids_that() {
    let (mut original, secret) = (authority(0), SecretKey::from_seed([3; 32]));
    let own = Certificate { key: secret.public(), ..certificate(0) };
    let [first, later] = [0, 1].map(|_| original.issue(own.clone()).unwrap());
    let credentials = Credentials::new(original.network.clone(), first.clone(), secret).unwrap();
    let mut keyring = Keyring::new(credentials.clone(), Roster::default());
    keyring.learn(later.clone()).unwrap();
    assert_eq!(keyring.presented(), &first);

    // A backup that has caught up knows only the later certificate.
    let mut backup = authority(0);
    backup.catch_up(&keyring.roster().into(), None).unwrap();
    backup.rotate([2; 32], None).unwrap();
    keyring.adopt(&backup.key_log().events()[0]).unwrap();
    assert_eq!(keyring.presented(), &later);
    assert_eq!(Keyring::new(credentials, keyring.roster().clone()).presented(), &later);
}

#[test]
fn the_digests_are_those_of_the_wire_format_and_only_news_changes_a_roster() {
    let mut authority = authority(2);
    let stale = authority.roster_file().certificates.remove(0).0;
    authority.issue(certificate(0)).unwrap();
    authority.pin(&paper()).unwrap();
    let mut roster = authority.roster_file().roster(&authority.network).unwrap();
    let [a, b] = [0, 1].map(|number| roster.all_for(certificate(number).id).next().unwrap());
    let shorts = a.fingerprint.short() ^ b.fingerprint.short();
    assert_eq!(
        [digest_of(roster.all()), roster.digest() ^ roster.key_log().head().short()],
        [shorts; 2]
    );
    let serial = |it: &Entry| {
        u64::from_be_bytes(sha256(&[&(it.certificate.id, it.certificate.serial).to_bytes()]))
    };
    assert_eq!(roster.serial_digest(), serial(a) ^ serial(b));

    let (held, new) = (a.signed.clone(), authority.issue(certificate(5)).unwrap());
    for (signed, is_news) in [(stale, false), (held, false), (new, true)] {
        assert_eq!(roster.is_news(&Entry::claimed(signed.clone()).unwrap().into()), is_news);
        assert_eq!(roster.admit(&authority.network, signed), Ok(is_news));
    }
}
