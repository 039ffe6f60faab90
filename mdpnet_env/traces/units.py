"""Parses the units of a throughput log, as keys, headers and rows spell them."""

import re
from fractions import Fraction

RATES = "bit/s, kbit/s, Mbit/s, Gbit/s, B/s, kB/s, MB/s, GB/s, packets/s"
AMOUNTS = 'For the amount in each row\'s interval, write unit = "{0}/interval"; for a list of packets, "{0}/packet".'
SECONDS = {"s": Fraction(1), "ms": Fraction(1, 10**3), "us": Fraction(1, 10**6), "ns": Fraction(1, 10**9)}
SECONDS |= {"min": Fraction(60), "h": Fraction(3600), "d": Fraction(86_400)}
CLOCKS = ("hhmmss", "hh:mm", "mm:ss")
_SPELT_OUT = {"sec": "s", "second": "s", "min": "min", "minute": "min", "hr": "h", "hour": "h", "day": "d"}
for _unit, _prefix in (("ms", "milli"), ("us", "micro"), ("ns", "nano")):
    _SPELT_OUT |= dict.fromkeys([f"{_unit}ec", _prefix, f"{_prefix}sec", f"{_prefix}second"], _unit)

# A lone b is a bit and a lone B a byte. In capitals throughout, as in MBPS, either may be meant.
_UNIT = re.compile(
    r"(?P<prefix>(?i:[kmgt]i?)?)((?P<word>(?i:bit|byte|packet))(?i:s?)|(?P<letter>[bB]))"
    r"((?P<rate>(?i:/s(ec(ond)?)?)|(?(word)(?i:ps)|ps))|/(?P<per>interval|packet))?",
    re.ASCII,
)


def parse(text: str, packet_bytes: int) -> tuple[Fraction, str] | None:
    """Return the packets in a unit such as kbps, and what they are per: "s", "interval", "packet" or nothing."""
    if (match := _UNIT.fullmatch(text.replace(" ", ""))) is None:
        return None
    prefix = match["prefix"].lower()
    factor = (1024 if "i" in prefix else 1000) ** " kmgt".index(prefix[:1] or " ")
    bits = {"bit": 1, "b": 1, "byte": 8, "B": 8, "packet": 8 * packet_bytes}[match["letter"] or match["word"].lower()]
    return Fraction(factor * bits, 8 * packet_bytes), "s" if match["rate"] else match["per"] or ""


def as_iperf_means(text: str) -> str:
    """Respell iperf's KBytes and MBytes, whose prefixes are binary, as KiB and MiB."""
    return re.sub(r"(?i)^\s*([kmgt]) ?bytes(/sec\b|ps)?", lambda m: f"{m[1].upper()}iB{'/s' if m[2] else ''}", text)


def time_unit(word: str) -> str:
    """Shorten a unit of time that is spelt out."""
    word = word.strip().casefold().replace("μ", "u")
    return _SPELT_OUT.get(word) or _SPELT_OUT.get(word.removesuffix("s"), word)


def time_unit_in(name: str) -> str | None:
    """Return the unit in a column's name. A word with other meanings, such as min, counts only at the end."""
    name = re.sub(r"(?i)(time|stamp|epoch|duration|elapsed)([sd]\b)?|of.?(day|hour)", " ", name.strip())
    words = re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", name)
    plain = [word for word in words if not re.fullmatch("US|(?i:.|min|minute|hr|hour|day)", word)]
    last = [] if name.endswith(" ") else words[-1:]
    return next((unit for unit in map(time_unit, last + plain) if unit in SECONDS or unit in CLOCKS), None)
