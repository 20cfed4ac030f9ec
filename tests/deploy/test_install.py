"""install.sh below a temporary root. pip and systemctl are stand-ins here; .ci/package runs the real pip."""

import os
import shutil
import subprocess
import sys

import pytest

from controller.config import load_config
from tests.support import ROOT, debian_tool

# Makes a "venv" whose programs fail if $FAIL names them.
PYTHON = f"""#!/bin/sh
[ "$2" = venv ] || exec {sys.executable} -I "$@"
mkdir -p "$3/bin"
printf '#!/bin/sh\\n[ "$FAIL" != pip ]' > "$3/bin/pip"
printf '#!/bin/sh\\n[ "$FAIL" != "$1" ] && echo truesoc' > "$3/bin/truesoc"
printf '#!/bin/sh\\n[ "$FAIL" != config ] || exec {sys.executable} "$@"' > "$3/bin/python"
chmod +x "$3"/bin/*
"""
# One running daemon. Version 2 does what $ON_START says, in the state folder.
SYSTEMCTL = """#!/bin/sh
version=$(cat "$TEST_ROOT/opt/truesoc/current/docs/version" 2>/dev/null)
case $1 in
    list-units) [ -z "$version" ] || echo "truesoc@north.service loaded active running truesoc" ;;
    show) if [ "$FAIL" = later ]; then echo "MainPID=$$"; else echo MainPID=7; fi ;;
    stop) echo "stop $version" >> "$TEST_ROOT/calls" ;;
    start)
        echo "start $version" >> "$TEST_ROOT/calls"
        [ "$version" != 2 ] || { cd "$TEST_ROOT/var/lib/truesoc-north" && eval "$ON_START"; } ;;
esac
"""
STORE = b"format 1".rjust(64) + b" and the bids"
MIGRATE = "printf '%64s' 'format 2' > truesoc.db"


class Gateway:
    def __init__(self, folder):
        self.folder, self.root, self.checkout = folder, folder / "the root", folder / "the checkout"
        self.etc, self.state = self.root / "etc/truesoc", self.root / "var/lib/truesoc-north"
        (self.state / "outbox").mkdir(parents=True)
        (self.state / "truesoc.db").write_bytes(STORE)
        shutil.copytree(ROOT / "deploy", self.checkout / "deploy")
        (self.checkout / "docs").mkdir()
        for name, text in {"python": PYTHON, "systemctl": SYSTEMCTL, "truesoc.whl": ""}.items():
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)

    def install(self, version, *arguments, **environment):
        (self.checkout / "docs/version").write_text(str(version))
        tools = {
            "PYTHON": self.folder / "python",
            "SYSTEMCTL": self.folder / "systemctl",
            "TEST_ROOT": self.root,
        }
        return subprocess.run(
            [
                self.checkout / "deploy/install.sh",
                "--root",
                self.root,
                self.folder / "truesoc.whl",
                *arguments,
            ],
            env=os.environ | tools | {"SETTLE_SECONDS": "0"} | environment,
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )

    @property
    def version(self):
        return int((self.root / "opt/truesoc/current/docs/version").read_text())

    @property
    def releases(self):
        return sorted(
            int((r / "docs/version").read_text()) for r in (self.root / "opt/truesoc/releases").iterdir()
        )

    @property
    def calls(self):
        return (self.root / "calls").read_text().splitlines() if (self.root / "calls").exists() else []


@pytest.fixture
def gateway(tmp_path):
    debian_tool("systemd-sysusers")
    gateway = Gateway(tmp_path)
    result = gateway.install(1, "--site", "north")
    assert result.returncode == 0, result.stderr
    return gateway


def test_the_first_run_sets_everything_up(gateway):
    units = {file.name for file in (gateway.root / "usr/local/lib/systemd/system").iterdir()}
    assert units == {"truesoc.service", "truesoc@.service", "truesoc-emulator.service"}
    assert "truesoc:" in (gateway.root / "etc/passwd").read_text()
    assert (gateway.root / "etc/credstore").stat().st_mode & 0o777 == 0o700
    assert (
        (gateway.root / "usr/local/bin/truesoc")
        .resolve()
        .is_relative_to(gateway.root / "opt/truesoc/releases")
    )
    assert (gateway.root / "usr/local/bin/truesoc").is_file()


def test_a_second_run_keeps_configs_and_tokens_and_restarts_nothing(gateway):
    mine = [
        gateway.etc / "truesoc.toml",
        gateway.etc / "north.toml",
        gateway.root / "etc/credstore/truesoc.http-token",
    ]
    for file in mine:
        file.write_text("# mine")
    assert gateway.install(1, "--site", "north", FAIL="pip").returncode == 0
    assert (gateway.calls, gateway.releases) == ([], [1])
    assert gateway.install(2, "--site", "north").returncode == 0
    assert [file.read_text() for file in mine] == ["# mine"] * 3


def test_each_site_gets_its_own_state_and_port(gateway):
    assert gateway.install(1, "--site", "south", "--site", "west-2").returncode == 0
    names = ["truesoc", "north", "south", "west-2"]
    configs = [load_config(gateway.etc / f"{name}.toml", environ={}) for name in names]
    assert [config.http.address[1] for config in configs] == [9310, 9320, 9321, 9322]
    assert [config.state_dir.name for config in configs[1:]] == [f"truesoc-{name}" for name in names[1:]]
    assert all(config.control.shadow for config in configs)


def test_an_upgrade_restarts_the_daemons_and_keeps_one_old_release(gateway):
    assert [gateway.install(version).returncode for version in (2, 3)] == [0, 0]
    assert (gateway.version, gateway.releases) == (3, [2, 3])
    assert gateway.calls == ["stop 1", "start 2", "stop 2", "start 3"]
    assert (gateway.state / "before-upgrade.db").read_bytes() == STORE
    # Going back needs no download.
    assert gateway.install(2, FAIL="pip").returncode == 0
    assert gateway.version == 2


@pytest.mark.parametrize("step", ["pip", "demo"])
def test_a_release_that_fails_its_trial_is_removed_and_nothing_is_stopped(gateway, step):
    result = gateway.install(2, FAIL=step)
    assert (result.returncode, gateway.version, gateway.releases, gateway.calls) == (1, 1, [1], [])
    assert "nothing has changed" in result.stderr


def test_a_config_that_the_new_version_refuses_stops_the_upgrade(gateway):
    (gateway.etc / "north.toml").write_text('state_dir = "x"\nunheard_of = 1\n')
    result = gateway.install(2, FAIL="config")
    assert (result.returncode, gateway.version, gateway.calls) == (1, 1, [])
    assert "unknown key unheard_of" in result.stderr


@pytest.mark.parametrize(
    "fault",
    [
        {"ON_START": "false"},
        {"FAIL": "later"},
        {"ON_START": "kill -TERM $PPID"},
        {"ON_START": f"{MIGRATE}; false"},
    ],
    ids=["no start", "crash loop", "interrupted", "migrated"],
)
def test_a_failed_upgrade_brings_the_old_version_back(gateway, fault):
    unit = gateway.checkout / "deploy/systemd/truesoc@.service"
    old_unit = unit.read_text()
    unit.write_text("# new")
    assert gateway.install(2, **fault).returncode != 0
    assert (gateway.version, gateway.calls) == (1, ["stop 1", "start 2", "stop 2", "start 1"])
    assert (gateway.root / "usr/local/lib/systemd/system" / unit.name).read_text() == old_unit
    assert (gateway.state / "truesoc.db").read_bytes() == STORE


def test_going_back_keeps_what_the_new_version_stored(gateway):
    gateway.install(2, ON_START="printf ' and more' >> truesoc.db; false")
    assert (gateway.version, (gateway.state / "truesoc.db").read_bytes()) == (1, STORE + b" and more")


def test_a_copy_that_lacks_published_bids_is_not_put_back(gateway):
    result = gateway.install(2, ON_START=f"{MIGRATE}; touch -d '1 minute' outbox/fcr.json; false")
    assert gateway.version == 1
    assert {file.name for file in gateway.state.glob("*.db")} == {"before-upgrade.db", "failed-upgrade.db"}
    assert "truesoc acknowledge" in result.stderr


@pytest.mark.parametrize(
    "arguments", [["--site"], ["--site", "North Field"], ["--site", "rehearsal"], ["--help-me"]]
)
def test_bad_arguments_change_nothing(tmp_path, arguments):
    gateway = Gateway(tmp_path)
    result = gateway.install(1, *arguments)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert not (gateway.root / "opt").exists()
