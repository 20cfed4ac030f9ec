#!/usr/bin/env bash
# Installs or upgrades truesoc. It may be run again at any time:
#   - a config or a token that exists is never written;
#   - each version gets a folder of its own, and is tried before `current` points at it;
#   - if a service does not come up on the new version, all of them go back to the old one.
set -euo pipefail
shopt -s inherit_errexit nullglob
umask 022

usage() {
    cat <<'END'
usage: install.sh [--site NAME]... [--root FOLDER] [WHEEL]

  --site NAME    also set up the battery truesoc@NAME
  --root FOLDER  install below FOLDER, and leave this machine's users and services alone
  WHEEL          install this file in place of the checkout's code

$PYTHON names the interpreter. pip's own variables, such as $PIP_FIND_LINKS, apply.
END
}

say() { echo "$*" >&2; }
fail() { say "install.sh: $1"; exit "${2:-1}"; }

parse_arguments() {
    root="" wheel="" sites=()
    while (($#)); do
        case $1 in
            -h | --help) usage && exit ;;
            --site)
                [[ ${2:-} =~ ^[a-z0-9][a-z0-9_-]{0,39}$ && $2 != truesoc && $2 != rehearsal ]] ||
                    fail "--site takes a name of a-z, 0-9, - and _, other than truesoc and rehearsal" 2
                sites+=("$2") && shift ;;
            --root)
                [[ -d ${2:-} ]] || fail "--root takes a folder that exists" 2
                root=$(realpath "$2") && shift ;;
            *)
                [[ $1 == *.whl && -f $1 ]] || fail "$1 is neither an option nor a wheel; see --help" 2
                wheel=$(realpath "$1") ;;
        esac
        shift
    done
}

check_machine() {
    [[ -n $root ]] || ((EUID == 0)) || fail "run this as root" 2
    [[ -n $root || -d /run/systemd/system ]] || fail "systemd is not running here; --root FOLDER needs none" 2
    "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is not Python 3.11 or newer with venv; apt install python3-venv, or set \$PYTHON" 2
}

# Prints the release's name, which follows from its content. pip builds in the copy, not in the checkout.
copy_sources() {
    local parts=(deploy docs)
    if [[ -n $wheel ]]; then cp "$wheel" "$work"; else parts+=(pyproject.toml README.md controller drivers sim); fi
    tar -C "$checkout" -c --exclude __pycache__ "${parts[@]}" | tar -C "$work" -x --no-same-owner
    chmod -R u=rwX,go=rX "$work"
    (cd "$work" && "$python" -V && find . -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum) |
        sha256sum | cut -c 1-12
}

# `deploy` comes last, and so marks a release as whole.
build_release() {
    [[ ! -d $release/deploy ]] || return 0
    say "Installing into $release (a minute or two)"
    rm -rf "$release"
    "$python" -m venv "$release"
    "$release/bin/pip" install --quiet --disable-pip-version-check \
        --constraint "$work/deploy/constraints.txt" "${wheel:-$work}" || fail "pip failed; nothing has changed"
    # On a port of its own, or Prometheus might take the demo for the site.
    "$release/bin/truesoc" demo --hours 1 --speed 0 --set http.listen=127.0.0.1:0 >"$work/demo.log" 2>&1 ||
        fail "the new version fails its demo; nothing has changed: $(tail -n 5 "$work/demo.log")"
    mv "$work/docs" "$release/docs"
    mv "$work/deploy" "$release/deploy.part"
    sync -f "$release"
    mv "$release/deploy.part" "$release/deploy"
}

# Profiles and logins are TOML too. Only a config has a state_dir.
configs() { grep -ls '^ *state_dir' /dev/null "$etc"/*.toml || true; }

check_configs() {
    local file
    while read -r file; do
        "$release/bin/python" -P -c '
import pathlib, sys
from controller.config import load_config
from controller.errors import InputError
try:
    load_config(pathlib.Path(sys.argv[1]))
except InputError as error:
    sys.exit(str(error))' "$file" || fail "the new version refuses $file; nothing has changed"
    done < <(configs)
}

# create FILE MODE, from stdin. A link counts as a file, even if it leads nowhere.
create() {
    local content
    content=$(cat)
    [[ ! -e $1 && ! -L $1 ]] || return 0
    install -m "$2" /dev/null "$1.part"
    echo "$content" >"$1.part"
    mv "$1.part" "$1"
    say "Wrote $1"
}

free_port() {
    local port=9320
    while grep -qs ":${port}[\"']" /dev/null "$etc"/*.toml; do ((port += 1)); done
    echo "$port"
}

set_up_sites() {
    local examples=$release/deploy/config site
    install -D -m 644 "$release/deploy/systemd/sysusers.conf" "$root/usr/local/lib/sysusers.d/truesoc.conf"
    mkdir -p "$etc"
    systemd-sysusers ${root:+--root "$root"} truesoc.conf
    [[ -d $root/etc/credstore ]] || mkdir -m 700 "$root/etc/credstore"
    create "$etc/truesoc.toml" 644 <"$examples/truesoc.toml"
    create "$etc/rehearsal.toml" 644 <"$examples/rehearsal.toml"
    for site in "${sites[@]}"; do
        sed "s|/var/lib/truesoc|&-$site|; s|:9310|:$(free_port)|" "$examples/truesoc.toml" |
            create "$etc/$site.toml" 644
    done
}

point_at() {
    install -D -m 644 -t "$root/usr/local/lib/systemd/system" "$1"/deploy/systemd/*.service
    ln -sfn "releases/${1##*/}" "$opt/current.part"
    mv -T "$opt/current.part" "$opt/current"
    mkdir -p "$root/usr/local/bin"
    ln -sfn ../../../opt/truesoc/current/bin/truesoc "$root/usr/local/bin/truesoc"
    "$systemctl" daemon-reload
}

# The emulator is left running, as a restart would make it forget its SOC.
running_daemons() {
    "$systemctl" list-units --state active,activating --plain --no-legend truesoc.service 'truesoc@*.service' |
        cut -d ' ' -f 1
}

state_of() { local name=${1%.service} && echo "$root/var/lib/${name/@/-}"; }
format_of() { od -An -j 60 -N 4 -t x1 "$1"; }
runs_of() { "$systemctl" show --property ActiveState,MainPID "$@"; }

switch_release() {
    local running unit state started
    running=$(running_daemons)
    mapfile -t daemons < <(printf %s "$running")
    if ((${#daemons[@]} == 0)); then
        point_at "$release"
        return
    fi
    say "Restarting ${daemons[*]}"
    trap 'go_back; clean_up' EXIT
    "$systemctl" stop "${daemons[@]}"
    for unit in "${daemons[@]}"; do
        state=$(state_of "$unit")
        [[ -f $state/truesoc.db ]] || continue
        cp -p --remove-destination "$state/truesoc.db" "$state/before-upgrade.db"
        touch "$work/$unit.saved"
    done
    point_at "$release"
    "$systemctl" start "${daemons[@]}" || fail "a daemon did not start; journalctl -u 'truesoc*' says why"
    started=$(runs_of "${daemons[@]}")
    sleep "$settle_seconds"
    [[ $(runs_of "${daemons[@]}") == "$started" && $started != *MainPID=0* ]] ||
        fail "a daemon did not stay up; journalctl -u 'truesoc*' says why"
    trap clean_up EXIT
}

# Every step is tried, whatever became of the one before, even if the terminal has gone.
go_back() {
    local unit state
    set +e
    trap '' HUP INT TERM PIPE
    "$systemctl" stop "${daemons[@]}"
    [[ -z $previous ]] || point_at "$previous"
    for unit in "${daemons[@]}"; do
        state=$(state_of "$unit")
        # The store is put back only if it was migrated, since the old version could not read it.
        [[ -f $work/$unit.saved ]] || continue
        [[ $(format_of "$state/truesoc.db") != "$(format_of "$state/before-upgrade.db")" ]] || continue
        mv "$state/truesoc.db" "$state/failed-upgrade.db"
        rm -f "$state/truesoc.db-journal" "$state/orders.json"
        # Bids that went out since are not in the copy. With no store, the daemon reads them back from the outbox.
        if [[ -n $(find "$state/outbox" -type f -newer "$work/$unit.saved") ]]; then
            say "$unit has bid meanwhile. It recovers its bids from the outbox, and then needs truesoc acknowledge."
        else
            cp -p "$state/before-upgrade.db" "$state/truesoc.db"
        fi
    done
    if "$systemctl" start "${daemons[@]}"; then
        say "The old version is running again."
    else
        say "THE OLD VERSION DID NOT START EITHER; journalctl -u 'truesoc*' says why."
    fi
}

# A release stays while a process runs from it, because that may yet import a module or start a solver.
remove_old_releases() {
    local old
    for old in "$opt"/releases/*; do
        [[ $old == "$release" || $old == "$previous" ]] || grep -qsF "$old/bin/" /proc/[0-9]*/cmdline ||
            rm -rf "$old"
    done
}

clean_up() {
    rm -rf "$work"
    [[ -z $release || -d $release/deploy ]] || rm -rf "$release"
}

parse_arguments "$@"
checkout=$(realpath "$(dirname "$0")/..")
# Not the first on PATH: the service cannot reach an interpreter in a home folder.
python=${PYTHON:-/usr/bin/python3}
systemctl=${SYSTEMCTL:-$([[ -n $root ]] && echo true || echo systemctl)}
settle_seconds=${SETTLE_SECONDS:-30}
etc=$root/etc/truesoc
check_machine

mkdir -p "$root/opt/truesoc/releases"
opt=$(realpath "$root/opt/truesoc")
exec 9<"$opt"
flock --nonblock 9 || fail "another install.sh is running"
work=$(mktemp -d) release=""
trap clean_up EXIT
previous=$([[ ! -L $opt/current ]] || realpath "$opt/current")
name=$(copy_sources)
release=$opt/releases/$name

build_release
[[ $release == "$previous" ]] || check_configs
set_up_sites
if [[ $release == "$previous" ]]; then
    point_at "$release"
else
    switch_release
    remove_old_releases
fi
say "$("$release/bin/truesoc" --version) is installed. $opt/current/docs/deployment.md has the next steps."
