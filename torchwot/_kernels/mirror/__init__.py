"""Accelerated mirror steps with log-domain Sinkhorn: the records, the rules and the reference."""
