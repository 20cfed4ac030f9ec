"""OPC UA security, with the files that `truesoc certificate` makes."""

import asyncio
import shutil
import tomllib

import pytest

from controller.cli.certificate import certificate
from controller.errors import InputError, RunError
from drivers import Command, DeviceError
from drivers.errors import SetupError
from drivers.opcua.certificates import load_certificate, load_identity, load_login
from sim.devices.opcua_server import ServerSecurity
from tests.drivers.rig import Clock, connected, emulator_for, eventually


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    for name in ("client", "server", "stranger"):
        certificate(folder, name)
    (folder / "login.toml").write_text('user = "ems"\npassword = "sécret: 1"\n')
    (folder / "wrong.toml").write_text('user = "ems"\npassword = "guess"\n')
    return folder


@pytest.fixture(scope="module")
def security(pki):
    identity = load_identity(pki / "server.der", pki / "server.key")
    return ServerSecurity(identity, load_certificate(pki / "client.der", ""), load_login(pki / "login.toml"))


@pytest.fixture
async def emulator(security):
    async with emulator_for("generic-opcua", Clock(), opcua_security=security) as emulator:
        yield emulator


def files(folder, **others):
    names = {
        "certificate": "client.der",
        "private_key": "client.key",
        "server_certificate": "server.der",
        "credentials_file": "login.toml",
    }
    return {key: name and folder / name for key, name in (names | others).items()}


async def test_control_over_an_encrypted_session_that_survives_a_drop(pki, emulator):
    async with connected(emulator.settings(**files(pki))) as driver:
        await driver.write(Command(power_mw=-3))
        emulator.inject("dropped")
        emulator.clear()
        assert (await eventually(driver.read)).power_mw == -3
        assert not any("unprotected" in warning for warning in driver.capabilities.warnings)


@pytest.mark.parametrize(
    ("others", "extra", "message"),
    [
        ({"server_certificate": "stranger.der"}, {"connect_seconds": 1}, "device.server_certificate"),
        ({"certificate": "stranger.der", "private_key": "stranger.key"}, {}, "device.certificate"),
        ({"credentials_file": "wrong.toml"}, {}, "device.credentials_file"),
        ({"credentials_file": None}, {}, "device.credentials_file"),
        ({}, {"security": "none"}, "demands security"),
    ],
)
async def test_a_wrong_party_gets_no_session(pki, emulator, others, extra, message):
    async with connected(emulator.settings(**files(pki, **others), **extra)) as driver:
        with pytest.raises(DeviceError, match=message):
            await driver.write(Command(power_mw=1))
    assert emulator.writes == 0


async def test_the_driver_never_falls_back_to_no_security(pki):
    async with emulator_for("generic-opcua", Clock()) as plain:
        settings = plain.settings(security="sign-and-encrypt", connect_seconds=1, **files(pki))
        async with connected(settings) as driver:
            with pytest.raises(DeviceError, match="does not offer sign-and-encrypt"):
                await driver.read()


async def test_files_come_from_systemds_credentials(pki, emulator, tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(pki))
    async with connected(emulator.settings(**files(tmp_path / "unreadable"))) as driver:
        assert (await driver.read()).soc == 0.5


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ({"private_key": "stranger.key"}, "is not the key of"),
        ({"private_key": "client.der"}, "is not a private key"),
        ({"server_certificate": "login.toml"}, "is not a certificate"),
        ({"certificate": "absent.der"}, "cannot read the certificate"),
        ({"credentials_file": "client.key"}, "not valid TOML"),
    ],
)
async def test_a_bad_file_is_named_before_connecting(pki, emulator, others, message):
    with pytest.raises(SetupError, match=message):
        async with connected(emulator.settings(**files(pki, **others))):
            pass


async def test_the_command_pins_the_server_and_overwrites_nothing(pki, emulator, tmp_path, capsys):
    for name in ("client.der", "client.key"):
        shutil.copy(pki / name, tmp_path)
    capsys.readouterr()
    await asyncio.to_thread(certificate, tmp_path, server=emulator.url("opcua"))
    printed = tomllib.loads(capsys.readouterr().out)["device"]
    async with connected(emulator.settings(**printed, credentials_file=pki / "login.toml")) as driver:
        assert (await driver.read()).soc == 0.5

    shutil.copy(pki / "stranger.der", printed["server_certificate"])
    with pytest.raises(RunError, match="is not the one in"):
        await asyncio.to_thread(certificate, tmp_path, server=emulator.url("opcua"))


def test_the_key_is_private_and_the_name_is_no_path(pki):
    assert (pki / "client.key").stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="--name"):
        certificate(pki, "../x")
