//! The `srpd.toml` that `srpctl join` leaves on a member: a new file, or the operator's own with
//! the least change.

use std::io::ErrorKind;
use std::path::Path;

use srp_proto::identity::{Channel, DocumentError, RadioMode, Ssid};
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, Value};

use crate::daemon::config::{Config, InterfaceName, KEY_FILE, MEMBER_FILE, VERSION};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::FileError;

/// The settings that a bundle and the flags of `join` decide.
pub(super) struct Wanted<'a> {
    pub interfaces: &'a [InterfaceName],
    pub ssid: &'a Ssid,
    pub channel: Channel,
    /// `None` leaves each interface in the mode that it has.
    pub mode: Option<RadioMode>,
}

/// A valid `srpd.toml` that has not been written yet.
pub(super) struct Draft {
    pub text: String,
    /// The text is an earlier file with changes, and not a new file.
    pub is_edit: bool,
    /// How it differs from the earlier file, one phrase for each difference.
    pub changes: Vec<String>,
}

impl Wanted<'_> {
    /// The file to write at `path`. It keeps all other settings and comments of a valid file there.
    pub(super) fn draft(&self, path: &Path) -> Result<Draft, Failure> {
        let usage = |error: DocumentError| Failure::new(Kind::Usage, error.cause);
        let new = template(self.interfaces, self.ssid, self.channel, self.mode.unwrap_or_default());
        Config::parse(&new).map_err(usage)?;
        let mut changes = Vec::new();
        let earlier = Config::load(path).and_then(|config| {
            let edited = self.edit(&files::read_text(path, files::SMALL)?, &config, &mut changes);
            edited.map_err(|error| FileError::Content(path.into(), error))
        });
        match earlier {
            Ok(text) => Ok(Draft { text, is_edit: true, changes }),
            Err(FileError::Content(_, error)) => {
                let change = format!("all settings are reset, as the file was not valid: {error}");
                Ok(Draft { text: new, is_edit: false, changes: vec![change] })
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Ok(Draft { text: new, is_edit: false, changes })
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Edits `text`, which was read as `config`, and adds each difference to `changes`.
    fn edit(
        &self,
        text: &str,
        config: &Config,
        changes: &mut Vec<String>,
    ) -> Result<String, DocumentError> {
        let mut document = editable(text, changes)?;
        let earlier = Vec::from_iter(config.interfaces.iter().map(|interface| &interface.name));
        let mut added = self.interfaces.to_vec();
        added.retain(|name| !earlier.contains(&name));
        let dropped = earlier.iter().filter(|name| !self.interfaces.contains(name)).count();
        // One name in place of one other is a change of adapter, which inherits the settings.
        let successor = if (dropped, added.len()) == (1, 1) { added.pop() } else { None };

        // The comments below an interface's last key belong to the next table, or to the end of the
        // document. Each interface is therefore cut out as text, and edited alone.
        let (mut text, sections) = sections(&mut document);
        for (mut section, interface) in sections.into_iter().zip(&config.interfaces) {
            let name = match (self.interfaces.contains(&interface.name), &successor) {
                (true, _) => &interface.name,
                (false, Some(successor)) => successor,
                (false, None) => {
                    changes.push(format!("{} is removed: no --interface names it", interface.name));
                    continue;
                }
            };
            let table = section.table();
            if *name != interface.name {
                changes.push(format!("{name} replaces {}, and has its settings", interface.name));
                set(table, "name", name.as_str().into());
            }
            let mut update = |key: &str, differs: bool, value: Value| {
                if differs {
                    let now = value.to_string();
                    let before = set(table, key, value).unwrap_or("not set".into());
                    changes.push(format!("{name}: {key} is now {now}, and was {before}"));
                }
            };
            update("ssid", interface.ssid.as_ref() != Some(self.ssid), self.ssid.as_str().into());
            let number = self.channel.to_string().parse().map_err(invalid)?;
            update("channel", interface.channel != Some(self.channel), number);
            let mode = self.mode.unwrap_or(interface.mode);
            let word = if mode == RadioMode::Mesh { "mesh" } else { "adhoc" };
            update("mode", mode != interface.mode, word.into());
            text += &section.0.to_string();
        }
        for name in &added {
            changes.push(format!("{name} is added"));
            let mode = self.mode.unwrap_or(config.interfaces[0].mode);
            text += &interface_section(name, self.ssid, self.channel, mode);
        }
        Config::parse(&text).map(|_| text)
    }
}

fn invalid(error: toml_edit::TomlError) -> DocumentError {
    DocumentError::new(error.message())
}

/// Parses a valid configuration for editing. srpd also reads files with curly quotes or keys in
/// capitals, which are not TOML as they stand. Such a file is rewritten from its settings.
fn editable(text: &str, changes: &mut Vec<String>) -> Result<DocumentMut, DocumentError> {
    if toml::from_str::<Config>(text).is_ok() {
        return text.parse().map_err(invalid);
    }
    changes.push("its comments are dropped, as it was not plain TOML".into());
    DocumentError::parse::<toml::Table>(text)?.to_string().parse().map_err(invalid)
}

/// One `[[interface]]` table with its comments, as a document of its own.
struct Section(DocumentMut);

impl Section {
    fn table(&mut self) -> &mut Table {
        let tables = self.0["interface"].as_array_of_tables_mut();
        tables.and_then(|tables| tables.get_mut(0)).expect("a section has one table")
    }
}

/// Splits a configuration into the text above the interfaces, and a section for each interface.
fn sections(document: &mut DocumentMut) -> (String, Vec<Section>) {
    let tables = document.remove("interface").and_then(|item| item.into_array_of_tables().ok());
    let mut comments_below = document.trailing().as_str().unwrap_or_default().to_owned();
    let mut sections = Vec::new();
    for mut table in Vec::from_iter(tables.unwrap_or_default()).into_iter().rev() {
        // The lines above a table's header are about that table from the last blank line on.
        let above = table.decor().prefix().and_then(|text| text.as_str()).unwrap_or("\n");
        let above = above.to_owned();
        let (earlier, own) = above.split_at(above.rfind("\n\n").map_or(0, |index| index + 1));
        table.decor_mut().set_prefix(own);
        let mut section = DocumentMut::new();
        section["interface"] = Item::ArrayOfTables(ArrayOfTables::from_iter([table]));
        section.set_trailing(std::mem::replace(&mut comments_below, earlier.to_owned()));
        sections.insert(0, Section(section));
    }
    document.set_trailing(comments_below);
    (document.to_string(), sections)
}

/// Sets a key and keeps the comments around it. Returns the earlier value as text.
fn set(table: &mut Table, key: &str, mut value: Value) -> Option<String> {
    let Some(slot) = table.get_mut(key).and_then(Item::as_value_mut) else {
        table.insert(key, Item::Value(value));
        return None;
    };
    *value.decor_mut() = std::mem::take(slot.decor_mut());
    Some(std::mem::replace(slot, value).to_string())
}

/// The file that `srpctl join` writes on a machine that has none.
pub(crate) fn template(
    interfaces: &[InterfaceName],
    ssid: &Ssid,
    channel: Channel,
    mode: RadioMode,
) -> String {
    let mut text = format!(
        "# Check this file with `srpd --check`. {MEMBER_FILE} and {KEY_FILE} belong beside it.\n\
         version = {VERSION}\n\
         # Reach the world through a member that is a gateway, when there is no other way.\n\
         # use_gateway = true\n"
    );
    text.extend(interfaces.iter().map(|name| interface_section(name, ssid, channel, mode)));
    text
}

fn interface_section(
    name: &InterfaceName,
    ssid: &Ssid,
    channel: Channel,
    mode: RadioMode,
) -> String {
    let ssid = toml::Value::from(ssid.as_str());
    let mode = if mode == RadioMode::Mesh { "mode = \"mesh\"\n" } else { "" };
    format!(
        "\n[[interface]]\n\
         name = \"{name}\"\n\
         # The ad hoc cell or mesh to join. An interface that is not a radio ignores these.\n\
         ssid = {ssid}\n\
         channel = {channel}\n{mode}\
         # Pins the cell. Leave it out if any member is a Raspberry Pi, which ignores it.\n\
         # bssid = \"02:12:34:56:78:9a\"\n\
         # Mbit/s. Faster broadcasts take less airtime, and reach less far.\n\
         # broadcast_rate = 6\n\
         # basic_rates = [6, 12, 24]\n\
         # Keeps a radio to 802.11a/b/g, if its driver misbehaves with 802.11n.\n\
         # ht = false\n"
    )
}
