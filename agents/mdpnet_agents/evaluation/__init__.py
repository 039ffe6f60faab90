"""Running agents under the protocol, and judging the runs."""
