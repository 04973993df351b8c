# shellcheck shell=sh
# Prints facts about a machine for the field kit, as NAME=VALUE lines. It changes nothing, and needs
# no privileges. IF names the interface, or is empty. INSTALLED is the folder of srp's programs.

export LC_ALL=C PATH="$PATH:/usr/sbin:/sbin"
fact() { printf '%s=%s\n' "$1" "$(echo "$2" | head -n 1)"; }
exec 2>/dev/null

# shellcheck disable=SC2086 # The words are the client's address and port, and the server's.
set -- $SSH_CONNECTION
fact address "$3"

# The first radio by name, unless the login comes through it and there is another.
if [ -z "$IF" ]; then
  route=$(ip -oneline route get "$1")
  for radio in /sys/class/net/*/phy80211; do
    [ -e "$radio" ] || continue
    IF=$(basename "${radio%/*}")
    case $route in *" dev $IF "*) ;; *) break ;; esac
  done
fi
fact interface "$IF"

device=/sys/class/net/$IF
fact blocked "$(cat "$device"/phy80211/rfkill*/soft "$device"/phy80211/rfkill*/hard | grep 1)"
fact driver "$(basename "$(readlink "$device/device/driver")")"
fact adapter "$(cat "$device/device/modalias")"
fact firmware "$(ethtool -i "$IF" | sed -n 's/^firmware-version: //p')"
fact country "$(iw reg get | sed -n 's/^country \(..\):.*/\1/p')"
fact model "$({ cat /proc/device-tree/model || cat /sys/class/dmi/id/product_name; } | tr -d '\0')"
fact system "$(sed -n 's/^PRETTY_NAME=//p' /etc/os-release | tr -d '"')"
fact kernel "$(uname -r)"
fact architecture "$(dpkg --print-architecture || uname -m)"
fact installed "$([ -x "$INSTALLED/hwtests" ] && echo yes)"
