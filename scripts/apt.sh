# shellcheck shell=bash
# Installing Debian and Ubuntu packages. Sourced.

apt_lists_fresh=false

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif ! command -v sudo >/dev/null; then
        echo "That needs root, and there is no sudo here." >&2
        return 1
    elif [[ -t 0 ]]; then
        sudo "$@"
    else
        # Nobody is there to type a password.
        sudo -n "$@"
    fi
}

apt_installed() {
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

apt_update() {
    $apt_lists_fresh && return
    as_root true || return
    # One unreachable third-party source fails the update, yet the other lists arrive.
    as_root apt-get update -qq || true
    apt_lists_fresh=true
}

# apt_offers PACKAGE VERSION: whether apt has that version or a later one.
apt_offers() {
    local candidate
    candidate=$(LC_ALL=C apt-cache policy "$1" | awk '$1 == "Candidate:" { print $2 }')
    [[ $candidate == [0-9]* ]] && dpkg --compare-versions "$candidate" ge "$2"
}

# apt_install PACKAGE...: installs those that are missing, and needs no root if none is.
apt_install() {
    command -v apt-get >/dev/null || return
    local package missing=()
    for package; do
        apt_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing with apt-get, as root: ${missing[*]}"
    apt_update || return
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 -o Dpkg::Use-Pty=0 "${missing[@]}" >/dev/null
}
