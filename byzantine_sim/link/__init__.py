"""The man in the middle: who is hit, what is sent instead, and what is lost or late."""
