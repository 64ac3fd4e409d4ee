"""Results as text, as HTML and as plain data. Nothing here is collective."""
