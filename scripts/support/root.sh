# shellcheck shell=bash
# Debian roots, made from packages alone, for scripts/arm and scripts/package. They need root.

ROOTS=${PNP_OBS_ROOTS:-/var/tmp/pnp_obs-roots}
MIRROR=${DEBIAN_MIRROR:-http://deb.debian.org/debian}
SUITE=trixie
declare -A GNU=([amd64]=x86_64-linux-gnu [arm64]=aarch64-linux-gnu)
declare -A RUST=([amd64]=x86_64-unknown-linux-gnu [arm64]=aarch64-unknown-linux-gnu)

if [[ $(id -u) != 0 || $(uname -m) != x86_64 ]] || ! command -v debootstrap >/dev/null; then
  echo "$0: run this as root on x86-64, with debootstrap installed" >&2
  exit 2
fi

# make_root NAME ARCHITECTURE: an amd64 root that takes that architecture's packages too.
make_root() {
  mkdir -p "$ROOTS/cache"
  rm -rf --one-file-system "${ROOTS:?}/$1"
  debootstrap --variant=minbase --cache-dir="$ROOTS/cache" "$SUITE" "$ROOTS/$1" "$MIRROR" >/dev/null
  cp /etc/hosts "$ROOTS/$1/etc/"
  inside "$1" sh -c "dpkg --add-architecture $2 && apt-get update -qq"
}

# inside NAME COMMAND...: the checkout is /src, read only. The mounts end with the command.
inside() {
  # shellcheck disable=SC2016
  unshare --mount bash -ec '
    bind() { mkdir -p "$0$2" && mount --rbind -o "$3" "$1" "$0$2"; }
    bind /dev /dev rw && bind /proc /proc rw && bind "$1" /src ro && bind "$2/registry" /root/.cargo/registry rw
    [ ! -d "$1/../shared" ] || bind "$1/../shared" /shared ro
    exec env -i HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin LC_ALL=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
      chroot "$0" env -C /src "${@:3}"' "$ROOTS/$1" "$PWD" "${CARGO_HOME:-$HOME/.cargo}" "${@:2}"
}

# runnable NAME ARCHITECTURE EXECUTABLE: makes it the root's /usr/local/bin/pnp_obs, under qemu if need be.
runnable() {
  local emulator=${2/amd64/}
  printf '#!/bin/sh\nexec %s %s "$@"\n' "${emulator:+qemu-aarch64}" "$3" >"$ROOTS/$1/usr/local/bin/pnp_obs"
  chmod +x "$ROOTS/$1/usr/local/bin/pnp_obs"
}

# install_in NAME PACKAGE...
install_in() {
  inside "$1" apt-get install -qq --no-install-recommends -o Dpkg::Options::=--force-unsafe-io "${@:2}" >/dev/null
}

# make_builder ARCHITECTURE: a root that builds for it. OpenCV's headers allow only one in a root.
make_builder() {
  local root=builder-$1
  cargo fetch --locked --quiet
  [ ! -e "$ROOTS/$root/ready" ] || return 0
  make_root "$root" "$1"
  echo "deb $MIRROR $SUITE-backports main" >>"$ROOTS/$root/etc/apt/sources.list"
  printf 'Package: src:rustc:any\nPin: release n=%s-backports\nPin-Priority: 900\n' "$SUITE" >"$ROOTS/$root/etc/apt/preferences"
  inside "$root" apt-get update -qq
  install_in "$root" cargo rustc libstd-rust-dev:"$1" \
    lib{apriltag,opencv-calib3d,opencv-imgproc,sqlite3,zstd}-dev:"$1" pkgconf:"$1" \
    build-essential clang cmake nasm "g++-${GNU[$1]//_/-}" help2man libclang-dev qemu-user
  touch "$ROOTS/$root/ready"
}

# cargo_for ARCHITECTURE VERB ARGUMENT...: builds into /build/${RUST[ARCHITECTURE]} of its builder.
cargo_for() {
  local gnu=${GNU[$1]}
  inside "builder-$1" env CARGO_TARGET_DIR=/build PKG_CONFIG="$gnu-pkg-config" \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64 \
    OPENCV_INCLUDE_PATHS="/usr/include/opencv4,/usr/include/$gnu/opencv4" OPENCV_LINK_PATHS="/usr/lib/$gnu" \
    OPENCV_LINK_LIBS=opencv_calib3d,opencv_features2d,opencv_flann,opencv_imgproc,opencv_core \
    cargo "$2" --release --frozen --target "${RUST[$1]}" "${@:3}"
}
