#!/usr/bin/env bash
# Runs the tests on another QGIS, in a debootstrap folder. Needs root. Arguments go to pytest.
# EAR_QGIS is 3.22, 3.40 or 3.44. By default it is 3.40 on Debian 12, and 3.22 on Debian 13.
# DEBIAN_FOLDER chooses the folder.
source "$(dirname "$0")/setup.sh"
on_debian && [ "$(id -u)" = 0 ] || { echo "Run this as root on Debian 12 or 13." >&2; exit 1; }
if grep -q bookworm /etc/os-release; then other=3.40; else other=3.22; fi
version=${EAR_QGIS:-$other}
case $version in
  3.22) suite=bookworm ;;
  3.40 | 3.44) suite=trixie ;;
  *) echo "EAR_QGIS must be 3.22, 3.40 or 3.44." >&2; exit 1 ;;
esac
folder=${DEBIAN_FOLDER:-$ROOT/.debian/$version}
apt_install debootstrap git
[ -f "$folder/etc/debian_version" ] || debootstrap --variant=minbase "$suite" "$folder"
if [ "$version" = 3.44 ]; then
  sed 's/ trixie / trixie-backports /' "$folder/etc/apt/sources.list" >"$folder/etc/apt/sources.list.d/backports.list"
  printf 'Package: src:qgis\nPin: release n=trixie-backports\nPin-Priority: 990\n' >"$folder/etc/apt/preferences.d/qgis"
fi

# The folder must reach the package servers in the same way as its host.
mkdir -p "$folder/etc/ssl/certs"
cp -L /etc/resolv.conf /etc/hosts "$folder/etc/"
cp /etc/ssl/certs/ca-certificates.crt "$folder/etc/ssl/certs/host.crt"

rm -rf "$folder/ear_spatial"
mkdir "$folder/ear_spatial"
(cd "$ROOT" && git ls-files -zco --exclude-standard | tar --null --ignore-failed-read -cT -) | tar -xC "$folder/ear_spatial"
# The mounts are private to this command, so they vanish with it.
unshare --mount bash -c '
  mount -t proc proc "$0/proc" && mount --rbind /dev "$0/dev" &&
  exec chroot "$0" env PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 EAR_VENV=/venv SSL_CERT_FILE=/etc/ssl/certs/host.crt \
    {PIP_CERT,REQUESTS_CA_BUNDLE,CURL_CA_BUNDLE}=/etc/ssl/certs/host.crt \
    /ear_spatial/scripts/test.sh "$@"' "$folder" "$@"
