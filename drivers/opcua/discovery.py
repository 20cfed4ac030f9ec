"""Ask an OPC UA server for its certificate, so that a person can compare and pin it."""

from asyncua import Client
from asyncua.ua.uaerrors import UaError
from cryptography import x509

from drivers.address import parse_address
from drivers.contract import DeviceError
from drivers.errors import SetupError, reason
from drivers.opcua.client import acceptable, strongest
from drivers.settings import WEAKEST_POLICY

TIMEOUT_S = 10


async def fetch_server_certificate(url: str) -> x509.Certificate:
    """Nothing vouches for the answer. Raises SetupError or DeviceError."""
    if parse_address(url, "the server's URL").protocol != "opcua":
        raise SetupError("the server's URL must start with opc.tcp://")
    try:
        endpoints = await Client(url, timeout=TIMEOUT_S).connect_and_get_server_endpoints()
        if choice := strongest(endpoints, WEAKEST_POLICY):
            return _leaf(choice[1].ServerCertificate or b"")
    except (OSError, UaError, ValueError) as error:
        raise DeviceError(f"cannot get the certificate of {url}: {reason(error)}") from None
    raise DeviceError(
        f"{url} does not offer sign-and-encrypt with {' or '.join(acceptable(WEAKEST_POLICY))}; "
        "turn that on in the server"
    )


def _leaf(chain: bytes) -> x509.Certificate:
    """A server may append its issuers. DER gives a certificate's length in the third and fourth byte."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])
