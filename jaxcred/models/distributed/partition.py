"""Which device gets which group, and the check that no two processes hold the same one."""

import numpy as np

from jaxcred.models.distributed.team import Team

# For each device, this many of the largest groups are placed one at a time.
_LARGE = 64


def balance(sizes: np.ndarray, devices: int) -> np.ndarray:
    """A device for each group, so that all have nearly the same number of rows."""
    order = np.argsort(-sizes, kind="stable")
    large, small = order[: _LARGE * devices], np.sort(order[_LARGE * devices :])
    owner, load = np.zeros(len(sizes), np.int32), np.zeros(devices, np.int64)
    for group in large:
        owner[group] = load.argmin()
        load[owner[group]] += sizes[group]
    if len(small):
        # The rest fill the room below one common level, which an outsize group does not raise.
        ends = np.cumsum(sizes[small])
        level = np.min((ends[-1] + np.cumsum(np.sort(load))) / np.arange(1, devices + 1))
        room = np.cumsum(np.maximum(level - load, 0))
        owner[small] = np.searchsorted(room[:-1], ends - sizes[small] / 2)
    return owner


def padded(values: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or else with the last row, which is a valid one."""
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    if fill is None and values.size:
        return np.pad(values, widths, "edge")
    return np.pad(values, widths, constant_values=fill or 0)


def check_whole_groups(team: Team, labels: np.ndarray) -> None:
    """Refuse a group with rows in two processes, which would be fitted as two groups.

    `labels` are this process's, sorted. If the processes hold separate ranges, or separate
    remainders, a few numbers prove it. Otherwise the labels themselves must be compared.
    """
    if team.alone:
        return
    processes = len({device.process_index for device in team.devices})
    for keys in (labels, labels % processes):
        spans = team.exchange([int(keys.min()), int(keys.max())] if len(keys) else None)
        ends = np.array(sorted(filter(None, spans))).reshape(-1, 2)
        if np.all(ends[1:, 0] > ends[:-1, 1]):
            return
    shares = np.array_split(labels, len(team.local))
    (length,) = team.largest(len(shares[0]))
    gathered = team.gather(np.append(len(share), padded(share, length)) for share in shares)
    everyone = np.sort(np.concatenate([row[1 : 1 + row[0]] for row in gathered]))
    split = np.unique(everyone[1:][everyone[1:] == everyone[:-1]])
    if len(split):
        raise ValueError(
            f"More than one process has rows of group {split[0]} ({len(split):,} such in all): "
            "number the groups over the whole portfolio, and give each one's rows to one process."
        )
