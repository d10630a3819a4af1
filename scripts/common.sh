# shellcheck shell=bash
# What the scripts share. They source it, and it moves them to the top of the tree.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

say() {
    printf '==> %s\n' "$*"
}

die() {
    printf 'Error: %s\n' "$*" >&2
    exit 1
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || {
        printf '%s\n' "$output" | tail -n 60 >&2
        return 1
    }
}

# install_packages GROUP...: installs what is missing of these groups of packages.txt.
install_packages() {
    local group packages package missing=() root=()
    while read -r group packages; do
        [[ " $* " == *" $group "* ]] || continue
        for package in $packages; do
            dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
                missing+=("$package")
        done
    done <scripts/packages.txt
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        say "This system has no apt; going on in the hope that it has: ${missing[*]}"
        return 0
    fi
    say "Installing ${missing[*]}"
    if ((EUID != 0)); then
        root=(sudo)
        sudo true || die "as root, run: apt-get install --no-install-recommends ${missing[*]}"
    fi
    # One broken source need not stop us; the install says so if it matters.
    quietly "${root[@]}" apt-get update || true
    quietly "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y \
        -o DPkg::Lock::Timeout=300 --no-install-recommends "${missing[@]}" </dev/null
    # Debian starts these at once, on every address. The tests run their own on loopback.
    local -A services=([openssh-server]=ssh [docker-registry]=docker-registry [haproxy]=haproxy)
    for package in "${missing[@]}"; do
        [[ -d /run/systemd/system && ${services[$package]-} ]] || continue
        say "Switching off the service that came with $package"
        quietly "${root[@]}" systemctl disable --now "${services[$package]}.service" || true
    done
}

# build FOLDER [CMAKE OPTION...]
build() {
    local folder=$1 generator=(-G Ninja)
    shift
    [[ ! -e $folder/CMakeCache.txt ]] || generator=()
    say "Building in $folder/"
    quietly cmake -S . -B "$folder" "${generator[@]}" "$@"
    quietly cmake --build "$folder" --parallel "$(nproc)"
}
