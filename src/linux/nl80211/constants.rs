//! The numbers of nl80211 and of IEEE 802.11 that srp uses.

// From linux/nl80211.h, where each name starts with `NL80211_`. The libc crate has none of them.
pub(super) const CMD_GET_WIPHY: u8 = 1;
pub(super) const CMD_GET_INTERFACE: u8 = 5;
pub(super) const CMD_SET_INTERFACE: u8 = 6;
pub(super) const CMD_GET_STATION: u8 = 17;
pub(super) const CMD_GET_MPATH: u8 = 21;
pub(super) const CMD_NEW_MPATH: u8 = 23;
pub(super) const CMD_GET_MESH_CONFIG: u8 = 28;
pub(super) const CMD_GET_REG: u8 = 31;
pub(super) const CMD_GET_SCAN: u8 = 32;
pub(super) const CMD_JOIN_IBSS: u8 = 43;
pub(super) const CMD_LEAVE_IBSS: u8 = 44;
pub(super) const CMD_FRAME: u8 = 59;
pub(super) const CMD_SET_POWER_SAVE: u8 = 61;
pub(super) const CMD_GET_POWER_SAVE: u8 = 62;
pub(super) const CMD_JOIN_MESH: u8 = 68;
pub(super) const CMD_LEAVE_MESH: u8 = 69;

pub(super) const ATTR_WIPHY: u16 = 1;
pub(super) const ATTR_IFINDEX: u16 = 3;
pub(super) const ATTR_IFNAME: u16 = 4;
pub(super) const ATTR_IFTYPE: u16 = 5;
pub(super) const ATTR_MAC: u16 = 6;
pub(super) const ATTR_STA_INFO: u16 = 21;
pub(super) const ATTR_WIPHY_BANDS: u16 = 22;
pub(super) const ATTR_MESH_ID: u16 = 24;
pub(super) const ATTR_MPATH_NEXT_HOP: u16 = 26;
pub(super) const ATTR_MPATH_INFO: u16 = 27;
pub(super) const ATTR_SUPPORTED_IFTYPES: u16 = 32;
pub(super) const ATTR_REG_ALPHA2: u16 = 33;
pub(super) const ATTR_MESH_CONFIG: u16 = 35;
pub(super) const ATTR_BSS_BASIC_RATES: u16 = 36;
pub(super) const ATTR_WIPHY_FREQ: u16 = 38;
pub(super) const ATTR_WIPHY_CHANNEL_TYPE: u16 = 39;
pub(super) const ATTR_BSS: u16 = 47;
pub(super) const ATTR_FRAME: u16 = 51;
pub(super) const ATTR_SSID: u16 = 52;
pub(super) const ATTR_FREQ_FIXED: u16 = 60;
pub(super) const ATTR_PS_STATE: u16 = 93;
pub(super) const ATTR_MCAST_RATE: u16 = 107;
pub(super) const ATTR_MESH_SETUP: u16 = 112;
pub(super) const ATTR_DONT_WAIT_FOR_ACK: u16 = 142;
pub(super) const ATTR_FEATURE_FLAGS: u16 = 143;
pub(super) const ATTR_WDEV: u16 = 153;
pub(super) const ATTR_SPLIT_WIPHY_DUMP: u16 = 174;
pub(super) const ATTR_WIPHY_SELF_MANAGED_REG: u16 = 216;

pub(super) const BAND_2GHZ: u16 = 0;
pub(super) const BAND_5GHZ: u16 = 1;
pub(super) const BAND_ATTR_FREQS: u16 = 1;
pub(super) const BAND_ATTR_RATES: u16 = 2;
pub(super) const BAND_ATTR_HT_CAPA: u16 = 4;
pub(super) const BITRATE_ATTR_RATE: u16 = 1;
pub(super) const CHAN_HT20: u32 = 1;
pub(super) const FREQUENCY_ATTR_FREQ: u16 = 1;
pub(super) const FREQUENCY_ATTR_DISABLED: u16 = 2;
pub(super) const FREQUENCY_ATTR_NO_IR: u16 = 3;
pub(super) const FREQUENCY_ATTR_RADAR: u16 = 5;
pub(super) const STA_INFO_PLINK_STATE: u16 = 6;
pub(super) const STA_INFO_TX_BITRATE: u16 = 8;
pub(super) const STA_INFO_TID_STATS: u16 = 31;
pub(super) const TID_STATS_TXQ_STATS: u16 = 6;
pub(super) const TXQ_STATS_DROPS: u16 = 4;
pub(super) const TXQ_STATS_OVERLIMIT: u16 = 6;
pub(super) const RATE_INFO_BITRATE32: u16 = 5;
pub(super) const BSS_BSSID: u16 = 1;
pub(super) const BSS_FREQUENCY: u16 = 2;
pub(super) const BSS_CAPABILITY: u16 = 5;
pub(super) const BSS_INFORMATION_ELEMENTS: u16 = 6;
pub(super) const BSS_STATUS: u16 = 9;
pub(super) const BSS_SEEN_MS_AGO: u16 = 10;
pub(super) const FEATURE_SK_TX_STATUS: u32 = 1;
pub(super) const FEATURE_HT_IBSS: u32 = 1 << 1;
pub(super) const FEATURE_VIF_TXPOWER: u32 = 1 << 9;
pub(super) const FEATURE_USERSPACE_MPM: u32 = 1 << 16;
pub(super) const MESHCONF_MAX_PEER_LINKS: u16 = 4;
pub(super) const MESHCONF_TTL: u16 = 6;
pub(super) const MESHCONF_FORWARDING: u16 = 19;
pub(super) const MESHCONF_PLINK_TIMEOUT: u16 = 28;
pub(super) const MESHCONF_NOLEARN: u16 = 30;
pub(super) const MESH_SETUP_ENABLE_VENDOR_PATH_SEL: u16 = 1;
pub(super) const MPATH_INFO_FLAGS: u16 = 5;
pub(super) const MPATH_FLAG_FIXED: u8 = 1 << 3;
pub(super) const PLINK_ESTAB: u8 = 4;
pub(super) const PS_ENABLED: u32 = 1;
pub(crate) const IFTYPE_ADHOC: u32 = 1;
pub(crate) const IFTYPE_MESH_POINT: u32 = 7;
pub(crate) const IFTYPE_P2P_DEVICE: u32 = 10;

/// The size of `struct genlmsghdr`, the fixed header of every generic netlink message.
pub(super) const GENL_HDRLEN: usize = 4;
/// The value of the `version` field in our requests.
pub(super) const GENL_VERSION: u8 = 1;

// From IEEE 802.11.
pub(super) const IEEE80211_STYPE_DEAUTH: u8 = 0xc0;
pub(super) const WLAN_REASON_DEAUTH_LEAVING: u16 = 3;
pub(super) const WLAN_EID_SSID: u8 = 0;
pub(super) const WLAN_EID_SUPP_RATES: u8 = 1;
pub(super) const WLAN_EID_EXT_SUPP_RATES: u8 = 50;
pub(super) const RATE_IS_BASIC: u8 = 0x80;
pub(super) const WLAN_CAPABILITY_IBSS: u16 = 1 << 1;
pub(super) const WLAN_CAPABILITY_PRIVACY: u16 = 1 << 4;
