"""One trial: its plan, its rounds, and the ledger of what truly happened."""
