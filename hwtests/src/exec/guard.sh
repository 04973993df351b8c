# shellcheck shell=sh
# Runs as root on a real machine for the ssh back end. It checks that the interface $IF is safe to
# use, and prints "refused CAUSE" or "armed MAC FOLDER". FOLDER is for this run's files. When its
# input ends, it restores the machine.
#
# With BORROW=true it takes the interface from NetworkManager and stops the srpd service. PEERS are
# addresses that must stay reachable. PROTOCOL is the number that marks srp's routes and rules.

export LC_ALL=C
undo=
# on_exit COMMANDS: they run before any that were registered earlier.
on_exit() { undo="$1
$undo"; }
trap '' PIPE
trap 'exec 2>/dev/null; eval "$undo"' EXIT

refuse() {
  echo "refused $*"
  exit 1
}
in_use() { refuse "$IF is in use: $1"; }
srpd_runs() { ip link show srp0 >/dev/null 2>&1; }
has_address() { [ -n "$(ip -oneline address show dev "$IF" scope global)" ]; }
is_managed() { nmcli -g GENERAL.STATE device show "$IF" 2>/dev/null | grep -qv unmanaged; }
is_held() { is_managed || has_address; }

# wait_while COMMAND: for 10 s at most.
wait_while() {
  for _ in 1 2 3 4 5 6 7 8 9 10; do
    "$1" || return 0
    sleep 1
  done
}

# depends_on_us PEER [OWN]: whether traffic between these addresses needs the interface or the mesh.
depends_on_us() {
  route=$(ip -oneline route get "${1%\%*}" 2>/dev/null)
  case "$1 $route " in *"%$IF "* | *" dev $IF "* | *" dev srp0 "*) return 0 ;; esac
  own=${2:-$(echo "$route" | sed -n 's/.* src \([^ ]*\).*/\1/p')}
  for device in "$IF" srp0; do ip -oneline address show dev "$device"; done 2>/dev/null |
    grep -qF " ${own%\%*}/"
}

check() {
  [ "$(id -u)" = 0 ] || refuse "log in as root"
  ip link show dev "$IF" >/dev/null 2>&1 || refuse "it has no interface $IF"
  command -v nft >/dev/null || refuse "install nftables"
  [ ! -e "/sys/class/net/$IF/phy80211" ] || command -v iw >/dev/null || refuse "install iw"
  ! ip -oneline link show "$IF" | grep -q ' master ' || in_use "it is a port of a bridge or bond"
  ! ip -oneline link | grep -qF "@$IF:" || in_use "another interface is built on it"
  ! nft list table netdev srp_range >/dev/null 2>&1 || in_use "another run has it, or this one names it twice"
  cure="connect by a cable or by another adapter"
  # shellcheck disable=SC2086 # The words are the client's address and port, and the server's.
  set -- $SSH_CONNECTION
  [ $# = 0 ] || ! depends_on_us "$1" "$3" || in_use "this login comes through it: $cure"
  for peer in $PEERS; do
    ! depends_on_us "$peer" || in_use "the other machines are reached through it: $cure"
  done
}

borrow() {
  if srpd_runs && systemctl is-active --quiet srpd 2>/dev/null; then
    on_exit "systemctl start srpd"
    systemctl stop srpd
  fi
  if is_managed; then
    on_exit "nmcli device set \"\$IF\" managed yes"
    nmcli device set "$IF" managed no
    wait_while is_held
  fi
}

# Prints the commands that restore the interface's mode and state, and every interface's sysctls.
snapshot() {
  echo "ip link set \"\$IF\" down"
  iw dev "$IF" info 2>/dev/null | awk '$1 == "type" { print "iw dev \"$IF\" set type", tolower($2) }'
  ! ip link show "$IF" up | grep -q . || echo "ip link set \"\$IF\" up"
  iw dev "$IF" get power_save 2>/dev/null | awk '{ print "iw dev \"$IF\" set power_save", $NF }'
  cd /proc/sys/net || exit
  # Writing to `all` or `default` changes the other interfaces too, so those two come first.
  { grep -s . ipv?/conf/all/* ipv?/conf/default/*; grep -s . ipv?/conf/*/*; } |
    sed 's/:\([^:]*\)$/ \1/; s/^/keep /'
}

# shellcheck disable=SC2317 # These run on exit.
{
  look() { now=$(cd /proc/sys/net && grep -s . ipv?/conf/*/* | sed 's/.*/<&>/'); }
  keep() { case $now in *"<$1:$2>"*) ;; *) echo "$2" >"/proc/sys/net/$1" && look ;; esac }

  # Removes anything that a scenario, or a daemon that was killed, may have left behind.
  clear_leftovers() {
    for table in "netdev srp_range" "netdev srp_tally" "inet srp_test"; do nft delete table "$table"; done
    wait_while srpd_runs
    for family in -4 -6; do
      ip $family route flush table all proto "$PROTOCOL"
      while ip $family rule delete protocol "$PROTOCOL"; do :; done
    done
    ip address flush dev "$IF" scope global
    look
  }
}

check
[ "$BORROW" = false ] || borrow
! srpd_runs || refuse "srpd is running: stop it"
! has_address || in_use "it has an address"

folder=$(mktemp -d -t srp-run-XXXXXX) || refuse "it cannot make a temporary folder"
on_exit "rm -rf \"\$folder\""
chmod 755 "$folder"
on_exit "$(snapshot)"
on_exit clear_leftovers
nft add table netdev srp_range || refuse "its kernel lacks nftables' netdev family"
echo "armed $(ip -brief link show "$IF" | awk '{ print $3 }') $folder"
cat >/dev/null
