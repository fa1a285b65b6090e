#!/usr/bin/env bash
# Packs pnp_obs. scripts/package runs it in a builder: deb.sh ARCHITECTURE VERSION EXECUTABLE DEB
set -euo pipefail
source=$PWD
cd "$(mktemp -d)"
trap 'rm -rf "$PWD"' EXIT
eval "$(dpkg-architecture --host-arch "$1" --print-set 2>/dev/null)"
share=tree/usr/share
mkdir -p debian tree/DEBIAN $share/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d,man/man1}
install -Ds --strip-program="$DEB_HOST_GNU_TYPE-strip" "$3" tree/usr/bin/pnp_obs
install -Dm644 "$source/LICENSE" $share/doc/pnp-obs/copyright
install -Dm644 -t $share/doc/pnp-obs/examples "$source"/config/{pnp.yaml,nanoplus_mat.yaml,pnp_obs.service}

pnp_obs completions bash >$share/bash-completion/completions/pnp_obs
pnp_obs completions zsh >$share/zsh/vendor-completions/_pnp_obs
pnp_obs completions fish >$share/fish/vendor_completions.d/pnp_obs.fish
about="pose with covariance from a camera over AprilTags"
for verb in "" $(pnp_obs --help | sed -n '/^Commands:/,/^  help/s/^  \([a-z]\+\) .*/\1/p' | grep -vx help); do
  help2man --no-info --version-string "$2" --name "$about" --help-option "$verb --help" pnp_obs |
    gzip -9n >"$share/man/man1/pnp_obs${verb:+-$verb}.1.gz"
done

touch debian/control
cat >tree/DEBIAN/control <<END
Package: pnp-obs
Version: $2
Architecture: $1
Maintainer: $(sed -n 's|.*<maintainer email="\(.*\)">\(.*\)</.*|\2 <\1>|p' "$source/package.xml")
Installed-Size: $(du -sk tree | cut -f1)
Depends: $(dpkg-shlibdeps -O tree/usr/bin/pnp_obs 2>/dev/null | cut -d= -f2-)
Suggests: ffmpeg
Section: science
Priority: optional
Description: $about
 Replays bags against motion capture, surveys maps, calibrates lenses and
 prints mats. It needs no ROS; the node is built with colcon.
END
dpkg-deb --root-owner-group --build tree "$4"
