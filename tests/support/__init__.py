"""What several test folders share."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
NAMES = ("Paper", "Delay", "TwoFlows", "Fading", "Crowded", "Frame", "Bursty", "Hidden", "Cell", "City")
IDS = [f"mdpnet/{name}-v0" for name in NAMES]
SHAPED_IDS = [f"mdpnet/{name}Shaped-v0" for name in NAMES if name != "Frame"]
HOLDING_NAMES = ("Uneven", "Lossy", "CrissCross", "NModel", "Diamond", "Downlink", "Mesh")
HOLDING_NAMES += ("Reentrant6", "Reentrant12", "Reentrant21")
HOLDING_IDS = [f"mdpnet/{name}{form}-v0" for name in HOLDING_NAMES for form in ("", "Shaped")]
RADIO_IDS = [f"mdpnet/{name}{form}-v0" for name in ("Deadlines", "Battery") for form in ("", "Shaped")]
