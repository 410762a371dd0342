"""The calls that ``byzantine_sim`` exports, and what they return."""
