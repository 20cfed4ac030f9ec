"""OPC UA's standard nodes take seconds to build, so all emulators of a process start from one copy."""

import asyncio
import copy
from collections import ChainMap
from functools import cache
from pathlib import Path
from typing import Any, cast

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService
from asyncua.server.internal_server import InternalServer
from asyncua.server.standard_address_space.standard_address_space import fill_address_space


class QuickServer(InternalServer):
    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        self.aspace._nodes = cast(Any, _CopyOnUse({}, await asyncio.to_thread(_standard_nodes)))


class _CopyOnUse(ChainMap[ua.NodeId, NodeData]):
    """A server gets its own copy of each node that it touches, so it cannot change another's."""

    def __getitem__(self, key: ua.NodeId) -> NodeData:
        own, shared = self.maps
        if key not in own:
            own[key] = copy.deepcopy(shared[key])
        return own[key]


@cache
def _standard_nodes() -> dict[ua.NodeId, NodeData]:
    space = AddressSpace()
    fill_address_space(NodeManagementService(space))  # type: ignore[no-untyped-call]
    return space._nodes
