"""Every module here registers its rows with `race` or `trial`."""
