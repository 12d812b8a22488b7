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
    """Join the processes that will fit one model together.

    Call this in every process, before JAX computes anything. Nothing is auto-detected. The
    connections are neither encrypted nor authenticated, so use a private network.

    Parameters
    ----------
    coordinator : str
        Process 0's "address:port". It listens on that address alone.
    num_processes : int
        The number of processes.
    process_id : int
        This process's number, from 0.
    host : str, optional
        This process's address, on which CPUs exchange their sums. It defaults to the coordinator's
        in process 0 and on loopback, and otherwise to the machine's name.
    local_device_ids : sequence of int, optional
        The GPUs of this machine that this process takes. By default, all.
    timeout : int, default 60
        The seconds to wait for a process that has fallen silent, or at the exit.
    start_timeout : int, default 300
        The seconds to wait for all processes to start.

    Examples
    --------
    In the first of two processes on one machine:

    >>> from jaxcred.models import distributed
    >>> distributed.initialize("127.0.0.1:7531", num_processes=2, process_id=0)  # doctest: +SKIP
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
