"""Join the processes that fit one model together."""

from collections.abc import Sequence

import jax

from jaxcred.models.distributed.team import Team


def initialize(
    coordinator: str,
    num_processes: int,
    process_id: int,
    *,
    host: str | None = None,
    local_device_ids: Sequence[int] | None = None,
    timeout: int = 60,
    start_timeout: int = 300,
) -> None:
    """Call this in every process, before JAX computes anything. Nothing is auto-detected.

    Args:
        coordinator: process 0's "address:port". It listens on that address alone.
        host: this process's own address, on which CPUs exchange their sums. It defaults to the
            coordinator's in process 0 and on loopback, and otherwise to the machine's name.
        local_device_ids: the GPUs of this machine that this process takes; by default, all.
        timeout: the seconds to wait for a process that has fallen silent, or at the exit.
        start_timeout: the seconds to wait for all processes to start.
    """
    address, _, port = coordinator.rpartition(":")
    if not address or not port.isdigit():
        raise ValueError(f'coordinator is {coordinator!r}, but must be like "127.0.0.1:7531".')
    jax.distributed.initialize(
        coordinator_address=coordinator,
        num_processes=num_processes,
        process_id=process_id,
        local_device_ids=local_device_ids,
        cluster_detection_method="deactivate",
        initialization_timeout=start_timeout,
        heartbeat_timeout_seconds=timeout,
        shutdown_timeout_seconds=timeout,
        coordinator_bind_address=coordinator,
    )
    loopback = address in ("localhost", "[::1]") or address.startswith("127.")
    if host is None and (loopback or process_id == 0):
        host = address.strip("[]")
    if host is not None:
        _bind_gloo(host)
    # Gloo allows only 30 s to connect, so do it before the parts take unequal times to load.
    Team().exchange(None)


def _bind_gloo(host: str) -> None:
    """JAX has no setting for this: it lets gloo listen wherever the machine's name points."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    client = distributed.global_state.client
    assert client is not None
    gloo = _jax.make_gloo_tcp_collectives(client, hostname=host)
    xla_bridge.register_backend_factory(
        "cpu", lambda: xla_bridge.make_cpu_client(gloo), priority=0, fail_quietly=False
    )
