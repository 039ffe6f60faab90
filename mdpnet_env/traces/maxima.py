"""The largest recordings that are read."""

from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.utils import checks

MAX_PACKETS = 10_000  # Arrivals or channel capacity of one queue in one slot.
MAX_TRACE_BYTES = 512 * 2**20
MAX_TRACE_SLOTS = 50_000_000
MAX_LOG_ROWS = 5_000_000
MAX_SLOT_MS = 3_600_000
MAX_TIME_MS = 10**12


def check_slots(slots: int, cure: str) -> None:
    """Refuse a trace of too many slots, before its memory is taken."""
    if slots > MAX_TRACE_SLOTS:
        raise TooLargeError(f"it has {checks.amount(slots)} slots; the limit is {MAX_TRACE_SLOTS:,}. {cure}")


def check_packets(most: int, cure: str) -> None:
    """Refuse a trace whose fullest slot has too many packets."""
    if most > MAX_PACKETS:
        raise InputError(f"a slot has {checks.amount(most)} packets; the limit is {MAX_PACKETS:,}. {cure}")
