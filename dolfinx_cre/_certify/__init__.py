"""All that proves the bound: its terms, the lower bound, and the checks of the user's input."""
