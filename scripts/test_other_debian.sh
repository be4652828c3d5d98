#!/usr/bin/env bash
# Runs the tests on the other supported QGIS, in a debootstrap folder: 3.40 from Debian 12, 3.22 from
# Debian 13. Needs root. Arguments go to pytest; DEBIAN_FOLDER chooses the folder.
source "$(dirname "$0")/setup.sh"
on_debian && [ "$(id -u)" = 0 ] || { echo "Run this as root on Debian 12 or 13." >&2; exit 1; }
if grep -q bookworm /etc/os-release; then suite=trixie; else suite=bookworm; fi
folder=${DEBIAN_FOLDER:-$ROOT/.debian/$suite}
apt_install debootstrap git
[ -f "$folder/etc/debian_version" ] || debootstrap --variant=minbase "$suite" "$folder"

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
