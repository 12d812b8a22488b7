"""The devices of one fit, and all that passes between their processes outside its program."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "parts"
SPLIT, COMMON = PartitionSpec(AXIS), PartitionSpec()
_MESSAGE_BYTES = 2048


class Team:
    """A mesh as one axis. Every process must call the same methods in the same order."""

    def __init__(self, mesh: Mesh | None = None) -> None:
        self.devices = list(jax.devices() if mesh is None else mesh.devices.flat)
        self.mesh = Mesh(np.array(self.devices), (AXIS,))
        self.local = [d for d in self.devices if d.process_index == jax.process_index()]
        self.alone = len(self.local) == len(self.devices)
        if not self.local:
            raise ValueError(f"The mesh has no device of process {jax.process_index()}.")

    def scatter(self, blocks: Iterable[np.ndarray]) -> jax.Array:
        """One array from a block for each local device. All blocks anywhere have one shape."""
        placed = [jax.device_put(block, d) for block, d in zip(blocks, self.local, strict=True)]
        length, *rest = placed[0].shape
        return jax.make_array_from_single_device_arrays(
            (length * len(self.devices), *rest), NamedSharding(self.mesh, SPLIT), placed
        )

    def local_blocks(self, array: jax.Array) -> list[np.ndarray]:
        """The local devices' blocks."""
        blocks = {shard.device: shard.data for shard in array.addressable_shards}
        return [np.asarray(blocks[device]) for device in self.local]

    def gather(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """Every device's block, stacked. They travel as bytes, which JAX never narrows."""
        blocks = list(blocks)
        split = self.scatter(block.view(np.uint8)[None] for block in blocks)
        return self.local_blocks(_replicator(self.mesh)(split))[0].view(blocks[0].dtype)

    def exchange(self, message: Any, fault: str | None = None) -> list[Any]:
        """Each process's short message, unless one of them reports a `fault`."""
        if self.alone:
            return [message]
        text = json.dumps([message, fault]).encode().ljust(_MESSAGE_BYTES)
        rows = self.gather([np.frombuffer(text, np.uint8)] * len(self.local))
        pairs = zip(self.devices, rows, strict=True)
        heard = {device.process_index: json.loads(row.tobytes()) for device, row in pairs}
        for process, (_, theirs) in heard.items():
            if theirs is not None and fault is None:
                raise ValueError(f"Process {process} cannot fit its part: {theirs}")
        return [message for message, _ in heard.values()]

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in one process is raised in all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self.exchange(None, ascii(str(error))[1:-1][: _MESSAGE_BYTES // 4])
            raise
        self.exchange(None)

    def largest(self, *sizes: int) -> list[int]:
        """Each size's maximum over the processes, and at least 1."""
        return np.max(self.exchange([int(size) for size in sizes]), axis=0, initial=1).tolist()

    def same(self, *values: Any) -> bool:
        """Whether these texts or arrays are equal in all processes."""
        if self.alone:
            return True
        digest = hashlib.sha256()
        for value in values:
            array = np.asarray(value.encode() if isinstance(value, str) else value)
            digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
        return len(set(self.exchange(digest.hexdigest()))) == 1

    def run(self, program: Any, split: dict[str, jax.Array], common: dict[str, Any]) -> Any:
        """Run a jitted program, once it is known that every process has the same one."""
        with self.together():
            lowered = program.lower(split, common)
        if not self.alone and not self.same(lowered.as_text(), *jax.tree.leaves(common)):
            raise ValueError(
                "The processes ask for different fits: give each the same family, options, "
                "columns and floating-point type, and the same versions of jaxcred and JAX."
            )
        return jax.block_until_ready(lowered.compile()(split, common))


@functools.cache
def _replicator(mesh: Mesh) -> Callable:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, COMMON))
