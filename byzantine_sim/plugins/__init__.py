"""Users' own components: finding them, holding them to their contract, and sending them out."""
