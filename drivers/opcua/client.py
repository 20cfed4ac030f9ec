"""asyncua's client, taught to choose a security policy and to take up the session of a lost connection."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, get_args

from asyncua import Client, ua
from asyncua.crypto import security_policies

from drivers.settings import SecurityPolicy

POLICIES: dict[SecurityPolicy, Any] = {
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
SESSION_S = 30
"""A PLC has few session slots, and a daemon that was killed holds one for this long."""
_NO_OWN_TIMEOUT_S = 3600
"""Link sets the deadlines."""


def acceptable(weakest: SecurityPolicy) -> list[SecurityPolicy]:
    """From the strongest down."""
    ranked = get_args(SecurityPolicy)
    return list(ranked[ranked.index(weakest) :])[::-1]


def strongest(
    endpoints: Iterable[ua.EndpointDescription], weakest: SecurityPolicy
) -> tuple[SecurityPolicy, ua.EndpointDescription] | None:
    """Of the endpoints that sign and encrypt."""
    encrypting = ua.MessageSecurityMode.SignAndEncrypt
    offered = {each.SecurityPolicyUri: each for each in endpoints if each.SecurityMode == encrypting}
    usable = (name for name in acceptable(weakest) if POLICIES[name].URI in offered)
    return next(((name, offered[POLICIES[name].URI]) for name in usable), None)


@dataclass(frozen=True, slots=True)
class Session:
    """What it takes to activate a session again on a new connection."""

    token: ua.NodeId
    nonce: bytes | None
    logins: list[ua.UserTokenPolicy]


class ResumingClient(Client):
    """A server keeps a session after its socket is gone, so each reconnect would fill one more slot.

    asyncua resumes a session only from a file. Its two hooks for that are pointed at memory here.
    """

    _server_nonce: Any

    def __init__(self, url: str, earlier: Session | None) -> None:
        # The library's own probe keeps the session alive between slow ticks.
        super().__init__(url, timeout=_NO_OWN_TIMEOUT_S, watchdog_intervall=SESSION_S / 3)
        self.name = self.description = "truesoc"
        self.application_uri = self.product_uri = "urn:truesoc"
        self.session_timeout = SESSION_S * 1000
        self.resumable = earlier

    def _try_load_persisted_session(self) -> bool:
        if earlier := self.resumable:
            self.uaclient.session.restore_authentication_token(earlier.token)
            self._server_nonce, self._policy_ids = earlier.nonce, earlier.logins
        return earlier is not None

    def _save_session_state(self) -> None:
        self.resumable = Session(
            self.uaclient.session.authentication_token, self._server_nonce, self._policy_ids
        )
