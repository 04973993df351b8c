# shellcheck shell=bash
# Sourced by pkg/build and hwtests/run: installs Debian packages, and sets up cross builds.

export PATH=$PATH:/usr/sbin:/sbin
target=${CARGO_TARGET_DIR:-$PWD/target}

die() {
  echo "$0: $*" >&2
  exit 1
}

as_root() {
  if [[ $EUID -eq 0 ]]; then
    "$@"
  else
    command -v sudo >/dev/null || die "this step needs root, and there is no sudo: $*"
    sudo env "PATH=$PATH" "SRP_VM_KERNEL=${SRP_VM_KERNEL:-}" "$@"
  fi
}

install_packages() {
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
      missing+=("$package")
  done
  [[ ${#missing[@]} -gt 0 ]] || return 0
  echo "$0: installing these Debian packages: ${missing[*]}" >&2
  as_root apt-get -qq update >&2
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null
}

# choose_architecture ARCH: sets cargo_target and built, and exports what cargo needs.
# Call it in a subshell.
# shellcheck disable=SC2034
choose_architecture() {
  local triple emulator
  case $1 in
  amd64) triple=x86_64-unknown-linux-gnu emulator=x86_64 ;;
  arm64) triple=aarch64-unknown-linux-gnu emulator=aarch64 ;;
  armhf) triple=armv7-unknown-linux-gnueabihf emulator=arm ;;
  *) die "there is no architecture '$1': use amd64, arm64 or armhf" ;;
  esac
  cargo_target=() built=$target
  install_packages gcc libc6-dev
  [[ $1 != "$(dpkg --print-architecture)" ]] || return 0

  local gnu=$emulator-linux-${triple##*-} variable=${triple//-/_}
  cargo_target=(--target "$triple") built=$target/$triple
  install_packages "gcc-${gnu//_/-}" "libc6-dev-$1-cross"
  # Without rustup's library for the target, Debian's compiler and library serve.
  if [[ ! -d $(rustc --print target-libdir --target "$triple") ]]; then
    as_root dpkg --add-architecture "$1"
    install_packages rustc-web "libstd-rust-web-dev:$1"
    export RUSTC=/usr/bin/rustc CARGO_TARGET_DIR=$target/cross
    built=$target/cross/$triple
  fi
  export "CARGO_TARGET_${variable^^}_LINKER=$gnu-gcc" "CC_$variable=$gnu-gcc"
  export "CARGO_TARGET_${variable^^}_RUNNER=qemu-$emulator -L /usr/$gnu -E LD_LIBRARY_PATH=/usr/$gnu/lib"
}
