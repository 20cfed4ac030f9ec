"""The driver against node-opcua, an OPC UA server that shares no code with asyncua. `.ci/run` installs it."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from controller.cli.certificate import certificate
from drivers import Command, DeviceError
from drivers.opcua.certificates import load_certificate
from drivers.opcua.discovery import fetch_server_certificate
from drivers.settings import DeviceSettings
from tests.drivers.rig import connected
from tests.support import ROOT, debian_tool, free_port

MODULES = Path(os.environ.get("TRUESOC_TEST_NODE_MODULES", ROOT / ".ci" / "node_modules"))
WEAK, MIDDLE, STRONG = "Aes128_Sha256_RsaOaep", "Basic256Sha256", "Aes256_Sha256_RsaPss"
OFFERS = [WEAK, f"{WEAK}+{MIDDLE}", f"{MIDDLE}+{STRONG}+{WEAK}"]


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """Settings that reach the server with an offer of policies."""
    node = debian_tool("node")
    if not (MODULES / "node-opcua").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "node-opcua is not installed; .ci/run installs it"
        )
    folder = tmp_path_factory.mktemp("node")
    for name in ("client", "server"):
        certificate(folder, name)
    (folder / "server.pem").write_bytes(
        load_certificate(folder / "server.der", "").public_bytes(Encoding.PEM)
    )
    ports = {offer: free_port() for offer in OFFERS}
    command = [node, Path(__file__).parent / "server.cjs", folder, json.dumps(ports)]
    environment = os.environ | {"NODE_PATH": str(MODULES), "HOME": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    files = {"certificate": "client.der", "private_key": "client.key", "server_certificate": "server.der"}
    keys = {key: folder / name for key, name in files.items()} | {
        "timeout_seconds": 60,
        "connect_seconds": 60,
    }
    with subprocess.Popen(command, env=environment, text=True, **pipes) as server:
        try:
            assert "ready\n" in server.stdout
            yield lambda offer, **more: DeviceSettings(
                url=f"opc.tcp://127.0.0.1:{ports[offer]}", **keys | more
            )
        finally:
            server.kill()


@pytest.mark.parametrize(("offer", "chosen"), list(zip(OFFERS, [WEAK, MIDDLE, STRONG], strict=True)))
async def test_control_with_the_strongest_policy_steady_values_and_a_low_read_limit(settings, offer, chosen):
    pinned = load_certificate(settings(offer).server_certificate, "")
    assert await fetch_server_certificate(settings(offer).url) == pinned
    async with connected(settings(offer)) as driver:
        await driver.write(Command(power_mw=-2.5, fcr_mw=4))
        reading = await driver.read()
        assert (reading.soc, reading.power_mw, reading.invalid) == (0.615, -2.5, ())
        assert driver.links.all[0].identity == f"security {chosen}"
        assert driver.links.all[0]._max_nodes == 4


async def test_no_policy_below_the_configured_one(settings):
    async with connected(settings(OFFERS[1], min_security_policy=STRONG)) as driver:
        with pytest.raises(DeviceError, match=f"does not offer sign-and-encrypt with {STRONG};"):
            await driver.read()


async def test_two_session_slots_survive_fifty_reconnects(settings):
    async with connected(settings(WEAK)) as other_client, connected(settings(WEAK)) as driver:
        await other_client.read()
        (link,) = driver.links.all
        for turn in range(51):
            assert (await driver.read()).soc == 0.615
            if turn % 2:
                link._cut()  # As at a deadline: the server hears no goodbye.
            else:
                await driver.close()
        assert (link.connections, other_client.links.all[0].connections) == (51, 1)

        await driver.read()
        async with connected(settings(WEAK)) as third:
            with pytest.raises(DeviceError, match="no free session"):
                await third.read()
