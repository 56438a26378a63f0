#!/usr/bin/env bash
# Debian's packages for any architecture or release, and a cross build against them. Whoever sources
# this sets $arch, $work and $root, and $triplet for a cross build.
# shellcheck disable=SC2154

apt_sources=()

# Downloads for that architecture, without touching the host's packages.
foreign_apt() {
  local tool=$1
  shift
  "$tool" -qq -o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o APT::Sandbox::User=root \
    -o "Dir::State=$work/apt" -o "Dir::State::status=$work/apt/status" -o "Dir::Cache=$work/apt" \
    "${apt_sources[@]}" "$@"
}

update_lists() {
  mkdir -p "$work"/apt/{lists,archives}/partial
  touch "$work/apt/status"
  foreign_apt apt-get update
}

# Usage: use_release CODENAME
# Makes later downloads come from that release of Debian, on the mirror that the host uses.
use_release() {
  local mirror
  update_lists
  # shellcheck disable=SC2016 # The variable is apt's.
  mirror=$(foreign_apt apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  if [[ -z $mirror ]]; then
    echo "None of apt's sources is a mirror of Debian." >&2
    return 1
  fi
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$work/sources.list"
  apt_sources=(-o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=/dev/null)
}

fetch_root() {
  mkdir -p "$root"
  update_lists
  foreign_apt apt-get install --yes --download-only --no-install-recommends "$@"
  for package in "$work"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  # An absolute link would lead to the host's files.
  find "$root" -lname '/*' -exec sh -c 'ln -sfnr "$0$(readlink "$1")" "$1"' "$root" {} \;
  touch "$work/fetched"
}

# Usage: configure_cross PROCESSOR [CMAKE_ARGUMENT...]
configure_cross() {
  local processor=$1
  shift
  # The compiler's own C library headers may be of another release, and must not mix with the root's.
  PKG_CONFIG_SYSROOT_DIR=$root PKG_CONFIG_LIBDIR=$root/usr/lib/$triplet/pkgconfig:$root/usr/share/pkgconfig \
    cmake -G Ninja -B "$work/build" -DMEMIMG_WERROR=ON \
    -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR="$processor" -DCMAKE_SYSROOT="$root" \
    -DCMAKE_C_COMPILER="$triplet-gcc" -DCMAKE_CXX_COMPILER="$triplet-g++" \
    -DCMAKE_CXX_FLAGS="-isystem $root/usr/include/$triplet -isystem $root/usr/include" \
    -DCMAKE_FIND_ROOT_PATH_MODE_PROGRAM=NEVER -DCMAKE_FIND_ROOT_PATH_MODE_PACKAGE=ONLY "$@" >/dev/null
}
