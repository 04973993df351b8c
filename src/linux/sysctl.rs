//! Network settings under /proc/sys/net, named like `ipv4/conf/all/forwarding`.

use std::path::PathBuf;
use std::{fs, io};

fn path(name: &str) -> PathBuf {
    PathBuf::from("/proc/sys/net").join(name)
}

pub(crate) fn exists(name: &str) -> bool {
    path(name).exists()
}

pub(crate) fn read(name: &str) -> io::Result<i32> {
    fs::read_to_string(path(name))?.trim().parse().map_err(io::Error::other)
}

pub(crate) fn write(name: &str, value: i32) -> io::Result<()> {
    fs::write(path(name), value.to_string())
}

/// The folders under `ipv4/conf` or `ipv6/conf` except `all`: first `default`, then each interface.
pub(crate) fn scopes(protocol: &str) -> io::Result<Vec<String>> {
    let entries = fs::read_dir(path(protocol).join("conf"))?;
    let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let interfaces = names.filter(|name| name != "all" && name != "default");
    Ok(["default".to_owned()].into_iter().chain(interfaces).collect())
}
