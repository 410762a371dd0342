"""The work that both sides of a comparison are given: data files and our scenarios for them."""
